"""What the processes of `jax.distributed` must do together. Each is to make the same calls."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._shards import UNSHARDED, Shards


def spanned_by(*arrays: object) -> Shards:
    """The devices of the first array that other hosts share."""
    for array in arrays:
        if isinstance(array, Array) and not array.is_fully_addressable:
            return Shards.of(array.sharding.mesh)  # type: ignore[attr-defined]
    return UNSHARDED


def leads(shards: Shards) -> bool:
    """Whether this is the host that prints and writes."""
    return shards.mesh is None or shards.mesh.devices.flat[0].process_index == jax.process_index()


def anywhere(shards: Shards, *flags: bool) -> list[bool]:
    """Whether each flag is set on any host."""
    if shards.mesh is None or not shards.mesh.is_multi_process:
        return list(flags)
    shape, own = (shards.count, len(flags)), np.array([flags])
    stacked = jax.make_array_from_callback(shape, shards.sharding(2, axis=0), lambda _: own)
    return _any(shards, stacked).tolist()


def to_numpy(array: Any) -> np.ndarray:
    """The whole array in the host's memory. A device handles one other block at a time."""
    shards = spanned_by(array)
    if shards.count == 1 or array.is_fully_replicated:
        return np.asarray(array)
    axis = [bool(names) for names in array.sharding.spec].index(True)
    blocks = (np.asarray(_block(shards, array, index, axis)) for index in range(shards.count))
    return np.concatenate(list(blocks), axis)


@functools.partial(jax.jit, static_argnames="shards")
def _any(shards: Shards, flags: Array) -> Array:
    return shards.whole(jnp.any(flags, axis=0))


@functools.partial(jax.jit, static_argnames=("shards", "axis"))
def _block(shards: Shards, array: Array, index: int, axis: int) -> Array:
    def offer(index: Array, own: Array) -> tuple[None, Array]:
        return None, jnp.where(shards.index == index, own, jnp.zeros_like(own))

    _, offers = shards.each(offer, array, index, axes=(axis, axis))
    return shards.whole(jnp.sum(offers, axis=0).astype(array.dtype))
