"""Weighted means of a user's function, over one run or a batch of runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import UNSHARDED, PyTree, Shards, calling, full_precision
from .._core import weighted_mean


def values_of(
    fn: Callable[..., PyTree] | None, particles: PyTree, chunk_size: int, shards: Shards = UNSHARDED
) -> PyTree:
    """`fn` at each particle, or the particles themselves."""
    if fn is None:
        return particles
    if not callable(fn):
        raise TypeError(f"fn must be a function of one particle, not {fn!r}.")
    with full_precision(), calling("fn(particle)", "Write it with jax.numpy."):
        return shards.chunked_map(fn, particles, chunk_size=chunk_size, axes=(0, 0))


@jax.jit
def expectation(weights: Array, values: PyTree) -> PyTree:
    """The weighted mean over the first axis of each leaf."""

    def mean(leaf: Array) -> Array:
        rough = weighted_mean(weights, columns := jnp.moveaxis(leaf, 0, -1))
        # Far from the origin, a sum is rounded by as much as the values differ.
        origin = jax.lax.stop_gradient(jnp.where(jnp.isfinite(rough), rough, 0))
        return origin + weighted_mean(weights, columns - origin[..., None])

    return jax.tree.map(mean, values)


def for_each_run(function: Callable[..., PyTree], runs: Any, *others: Array) -> PyTree:
    """Map a function over the leading axes that `vmap` gave to `runs.weights`."""
    for _ in runs.weights.shape[:-1]:
        function = jax.vmap(function)
    return function(runs, *others)
