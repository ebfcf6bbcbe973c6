"""A function as it was traced once: its code identifies it, and its constants are its data."""

import contextlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ._code import Code, Seen, separated
from ._platform import platform
from ._pytree import PyTree, pytree, static
from ._random import as_threefry
from ._sameness import Static, fixed

_tracing = threading.RLock()  # NumPyro has one stack of handlers for all threads


class Signature(NamedTuple):
    """A pytree without its numbers."""

    structure: Any
    leaves: tuple[Static | jax.ShapeDtypeStruct, ...]

    @classmethod
    def split(cls, tree: PyTree) -> tuple[Self, list[object]]:
        """The form, and the arrays and floats. Every key is of JAX's default kind."""
        leaves, structure = jax.tree.flatten(tree)
        leaves = [as_threefry(x) if _is_foreign_key(x) else x for x in leaves]
        types = tuple(_type_of(x) if is_data(x) else fixed(x) for x in leaves)
        return cls(structure, types), list(filter(is_data, leaves))

    @property
    def types(self) -> list[jax.ShapeDtypeStruct]:
        """Those of the arrays."""
        return [x for x in self.leaves if not isinstance(x, Static)]

    @property
    def outline(self) -> Hashable:
        """What forms share that differ only in the types of their numbers."""
        return self.structure, *(x if isinstance(x, Static) else x.shape for x in self.leaves)

    def filled(self, arrays: Any) -> PyTree:
        """The pytree with these arrays."""
        rest = iter(arrays)
        leaves = [x.value if isinstance(x, Static) else next(rest) for x in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


@pytree
class Program:
    """It runs no Python of the function's, so it never sees a later change to what that read."""

    data: list[Any]
    code: Code = static()
    inputs: Signature = static()
    outputs: Signature = static()

    @classmethod
    def of(cls, function: Callable[..., PyTree], inputs: Signature, seen: Seen = None) -> Self:
        """Trace a function of inputs that have this form."""
        forms = []

        def flat(*arrays: Any) -> list[Any]:
            form, outputs = Signature.split(function(*inputs.filled(arrays)))
            forms.append(form)
            return outputs

        with _tracing, full_precision():
            code, data = separated(jax.make_jaxpr(flat)(*inputs.types), seen)
        return cls(data, code, inputs, forms[0])

    def takes(self, *inputs: PyTree) -> bool:
        """Whether they have the structure and the shapes that it was traced for."""
        return Signature.split(inputs)[0].outline == self.inputs.outline

    def __call__(self, *inputs: PyTree, part: str | None = None) -> PyTree:
        """The outputs, or if they are a dictionary and `part` is given, that entry alone."""
        pairs = zip(Signature.split(inputs)[1], self.inputs.types, strict=True)
        arrays = [x if _type_of(x) == like else jnp.asarray(x, like.dtype) for x, like in pairs]
        form, places = self.outputs, slice(None)
        if part is not None:
            numbered = form.filled(range(len(form.types)))
            form, places = _part(form, numbered, part)
        with full_precision():
            return form.filled(map(jnp.asarray, self.code.run(self.data, arrays, places)))


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Stop accelerators from rounding the factors of products, unless the user has chosen."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def settings() -> Hashable:
    """What a trace depends on besides its function and its inputs."""
    precision = jax.default_matmul_precision.value or "highest"
    return jax.enable_x64.value, precision, jax.threefry_partitionable.value, platform()


def is_data(value: object) -> bool:
    """Whether a leaf is an array of numbers, or a float."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return isinstance(value, jax.Array | jax.ShapeDtypeStruct | float)


def _part(form: Signature, numbered: dict[str, PyTree], name: str) -> tuple[Signature, slice]:
    earlier = [numbered[other] for other in sorted(numbered) if other < name]
    begin, structure = len(jax.tree.leaves(earlier)), jax.tree.structure(numbered[name])
    own = Signature(structure, form.leaves[begin : begin + structure.num_leaves])  # type: ignore[attr-defined]
    first = len(Signature(None, form.leaves[:begin]).types)
    return own, slice(first, first + len(own.types))


def _type_of(value: object) -> jax.ShapeDtypeStruct:
    own = value if isinstance(value, jax.ShapeDtypeStruct) else jax.typeof(value)
    return jax.ShapeDtypeStruct(own.shape, own.dtype)


def _is_foreign_key(value: Any) -> bool:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return is_key and not value.ndim and jax.random.key_impl(value) != "threefry2x32"
