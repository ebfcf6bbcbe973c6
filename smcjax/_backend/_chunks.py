"""Map a function over many particles, a bounded number at a time."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ._check import is_traced
from ._pytree import PyTree


def chunked_map(
    function: Callable, inputs: object, chunk_size: int, in_axis: int = -1, out_axis: int = -1
) -> PyTree:
    """`jax.vmap`, on at most `chunk_size` items at once. Each item is evaluated exactly once."""
    if chunk_size == 1:  # under `vmap`, even one item would take both sides of every branch
        outputs = jax.lax.map(function, jax.tree.map(lambda x: jnp.moveaxis(x, in_axis, 0), inputs))
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, out_axis), outputs)
    batched = jax.vmap(function, in_axes=in_axis, out_axes=out_axis)
    return in_chunks(batched, inputs, chunk_size, in_axis, out_axis)


def in_chunks(
    batched: Callable, inputs: object, chunk_size: int, in_axis: int = -1, out_axis: int = -1
) -> PyTree:
    """The same for a function that takes many items."""
    total = jax.tree.leaves(inputs)[0].shape[in_axis]
    if total <= chunk_size:
        return batched(inputs)
    # Chunks that divide the total spare the compiler a second copy of the function for the rest.
    sizes = range(chunk_size, chunk_size // 2, -1)
    size = next((size for size in sizes if total % size == 0), chunk_size)
    batched = jax.jit(batched)  # traced once for the shapes and the loop

    def chunk(start: Array | int, size: int) -> PyTree:
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size, in_axis), inputs)

    def allocate(part: jax.ShapeDtypeStruct) -> Array:
        shape = list(part.shape)
        shape[out_axis] = total
        return jnp.zeros(shape, part.dtype)

    def fill(outputs: PyTree, start: Array | int, size: int) -> PyTree:
        write = functools.partial(
            jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=out_axis
        )
        return jax.tree.map(write, outputs, batched(chunk(start, size)))

    outputs = jax.tree.map(allocate, jax.eval_shape(batched, chunk(0, size)))
    num_chunks, rest = divmod(total, size)
    outputs = jax.lax.fori_loop(0, num_chunks, lambda i, out: fill(out, i * size, size), outputs)
    return fill(outputs, total - rest, rest) if rest else outputs


def merged_map(
    function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, inputs: PyTree, chunk_size: int
) -> PyTree:
    """`chunked_map` of `function(shared, item)`, whose chunks span the runs of an outer `vmap`.

    Many small runs then get the batches of one large run, as long as `shared` is the same in all.
    """

    def apart(shared: PyTree, inputs: PyTree) -> PyTree:
        return chunked_map(lambda item: function(shared, item), inputs, chunk_size)

    first = jax.tree.map(lambda x: x[..., 0], inputs)
    if any(map(is_traced, jax.make_jaxpr(function)(shared, first).consts)):
        return apart(shared, inputs)  # a batching rule cannot see what a function closes over
    mapped = jax.custom_batching.custom_vmap(apart)

    @mapped.def_vmap
    def together(count: int, batched: list[PyTree], shared: PyTree, inputs: PyTree) -> PyTree:
        axes = jax.tree.map(lambda has_runs: 0 if has_runs else None, batched)
        if any(jax.tree.leaves(batched[0])):
            outputs = jax.vmap(apart, tuple(axes))(shared, inputs)
        else:
            stacked = jax.vmap(lambda x: x, (axes[1],), axis_size=count)(inputs)
            outputs = jax.tree.map(
                lambda x: jnp.moveaxis(
                    x.reshape(*x.shape[:-1], count, x.shape[-1] // count), -2, 0
                ),
                mapped(shared, jax.tree.map(merge_runs, stacked)),
            )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return mapped(shared, inputs)


def merge_runs(values: Array) -> Array:
    """Merge a first axis of runs into a last axis of particles."""
    return jax.lax.collapse(jnp.moveaxis(values, 0, -2), values.ndim - 2)
