"""Particles spread over devices, in equal blocks of whole chains.

XLA partitions elementwise work and sums by itself. Whatever it would do by gathering the whole
population on every device is written here, or with `Shards.each`, as work on one block.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from . import _check as check
from ._arrays import select
from ._chunks import chunked_map
from ._pytree import PyTree
from ._random import keys_at

Axes = tuple[int, int]  # along which inputs are split, and outputs joined
Mapped = Callable[..., PyTree]


@dataclasses.dataclass(frozen=True)
class Shards:
    """How many blocks there are, and where. Those of a loaded result have no devices."""

    count: int = 1
    mesh: Mesh | None = None

    @classmethod
    def of(cls, mesh: Mesh | None) -> Self:
        """One block for each device of the user's mesh, whatever its axes."""
        if mesh is None:
            return cls()
        check.instance("mesh", mesh, Mesh, 'jax.make_mesh((jax.device_count(),), ("devices",))')
        if _is_explicit(jax.sharding.get_abstract_mesh()):
            raise ValueError(
                "mesh cannot be used within jax.set_mesh of explicit axes, since XLA must choose "
                "the shardings. Call this outside it, or set jax.sharding.Mesh(devices, names)."
            )
        return cls(mesh.size, _automatic(mesh))

    def each(
        self, function: Mapped, inputs: PyTree, *shared: PyTree, axes: Axes = (-1, -1)
    ) -> tuple[PyTree, PyTree]:
        """Run `function(*shared, block)` on each block of the inputs.

        It returns a pair: blocks, which are joined, and anything else, which is stacked. Traced
        arrays must come as arguments, since JAX cannot index one that is closed over.
        """
        if self.count == 1:
            blocks, rest = function(*shared, inputs)
            return blocks, jax.tree.map(lambda x: x[None], rest)

        def on_device(shared: PyTree, own: PyTree) -> PyTree:
            outputs = function(*shared, jax.tree.map(lambda x: x[0], own))
            return jax.tree.map(lambda x: x[None], outputs)

        stacked = jax.tree.map(lambda x: self._stack(x, axes[0]), inputs)
        if self.mesh is None:
            blocks, rest = jax.vmap(partial(function, *shared), axis_name=self._names)(stacked)
        else:
            split = PartitionSpec(self._names)
            specs: Any = {"in_specs": (PartitionSpec(), split), "out_specs": split}
            # Users' loops and branches would not pass the check of what varies between devices.
            mapped = jax.shard_map(on_device, mesh=self.mesh, check_vma=False, **specs)
            blocks, rest = jax.jit(mapped)(shared, stacked)
        return jax.tree.map(lambda x: _join(x, axes[1]), blocks), rest

    def map(
        self, function: Mapped, inputs: PyTree, *shared: PyTree, axes: Axes = (-1, -1)
    ) -> PyTree:
        """`each`, for a function that returns only blocks."""
        return self.each(lambda *own: (function(*own), None), inputs, *shared, axes=axes)[0]

    def chunked_map(
        self,
        function: Mapped,
        inputs: object,
        *shared: object,
        chunk_size: int,
        axes: Axes = (-1, -1),
    ) -> PyTree:
        """`chunked_map` of `function(*shared, item)` on each device."""

        def on_block(*own: PyTree) -> PyTree:
            return chunked_map(partial(function, *own[:-1]), own[-1], chunk_size, *axes)

        return self.map(on_block, inputs, *shared, axes=axes)

    def own_key(self, key: Array) -> Array:
        """Within `each`, a key that no other block has."""
        return key if self.count == 1 else keys_at(key, self.index)

    def gather(self, value: Array) -> Array:
        """Within `each`, every block's value, stacked."""
        return value[None] if self.count == 1 else jax.lax.all_gather(value, self._names)

    @property
    def index(self) -> Array:
        """Within `each`, which block this is."""
        return jax.lax.axis_index(self._names)

    def ask(
        self, owners: Array, questions: Array, table: PyTree, answer: Callable[..., PyTree]
    ) -> PyTree:
        """For each question, `answer(block, questions)` from its owner's block of the table.

        The questions go once round the ring of devices, so none holds more than its share of them.
        """
        ring = [(index, (index + 1) % self.count) for index in range(self.count)]

        def circulate(own: PyTree) -> PyTree:
            owners, questions, block = own

            def visit(_: Array, carry: PyTree) -> PyTree:
                owners, questions, answers = carry
                answers = select(owners == self.index, answer(block, questions), answers)
                return jax.lax.ppermute((owners, questions, answers), self._names, ring)

            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(answer, block, questions))
            return jax.lax.fori_loop(0, self.count, visit, (owners, questions, blank))[2]

        return self.map(circulate, (owners, questions, table))

    def take(self, values: PyTree, indices: Array) -> PyTree:
        """The entries at these indices of the last axis."""

        def at(block: PyTree, indices: Array) -> PyTree:
            return jax.tree.map(lambda x: x[..., indices], block)

        if self.count == 1:
            return at(values, indices)
        size = jax.tree.leaves(values)[0].shape[-1] // self.count
        return self.ask(*jnp.divmod(indices, size), values, at)

    def by_chain(self, values: Array, num_chains: int) -> Array:
        """Split the particle axis into (state, chain). Each block is ordered state by state."""
        *leading, size = values.shape
        if self.count > 1:
            shape = self.count, size // num_chains, num_chains // self.count
            values = values.reshape(*leading, *shape).swapaxes(-3, -2)
        return values.reshape(*leading, size // num_chains, num_chains)

    def from_chains(self, values: Array) -> Array:
        """The inverse of `by_chain`."""
        *leading, length, num_chains = values.shape
        if self.count > 1:
            shape = length, self.count, num_chains // self.count
            values = values.reshape(*leading, *shape).swapaxes(-3, -2)
        return values.reshape(*leading, length * num_chains)

    def sharding(self, ndim: int = 0, axis: int | None = None) -> NamedSharding:
        """The placement of an array that is split along this axis, or else whole on each device."""
        assert self.mesh is not None
        names = [] if axis is None else [None] * (axis % ndim) + [self._names]
        return NamedSharding(self.mesh, PartitionSpec(*names))

    def whole(self, tree: PyTree) -> PyTree:
        """Give every device a copy of something small."""
        if self.mesh is None:
            return tree
        return jax.lax.with_sharding_constraint(tree, self.sharding())

    @property
    def _names(self) -> Any:
        return "shards" if self.mesh is None else self.mesh.axis_names

    def _stack(self, values: Array, axis: int) -> Array:
        axis, shape = axis % values.ndim, values.shape
        split = *shape[:axis], self.count, shape[axis] // self.count, *shape[axis + 1 :]
        return jnp.moveaxis(values.reshape(split), axis, 0)


UNSHARDED = Shards()


def _join(blocks: Array, axis: int) -> Array:
    axis %= blocks.ndim - 1
    return jax.lax.collapse(jnp.moveaxis(blocks, 0, axis), axis, axis + 2)


def automatically_sharded(array: Array) -> Array:
    """The array where it is, but with no explicit sharding that a traced program would fix."""
    own = array.sharding
    wanted = _is_explicit(jax.sharding.get_abstract_mesh())
    if wanted or not isinstance(own, NamedSharding) or not _is_explicit(own.mesh):
        return array
    assert isinstance(own.mesh, Mesh)
    return jax.device_put(array, NamedSharding(_automatic(own.mesh), own.spec))


def _is_explicit(mesh: Any) -> bool:
    return AxisType.Explicit in mesh.axis_types


def _automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))
