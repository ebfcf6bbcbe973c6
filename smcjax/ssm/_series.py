"""Pytrees of arrays that share a first axis, of time or of particles."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree
from .._models import as_jax, with_arrays


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """A pytree of arrays. A list of numbers is one array, and a masked entry is NaN."""

    def unmasked(x: object) -> Any:
        return np.ma.filled(x.astype(float), np.nan) if isinstance(x, np.ma.MaskedArray) else x

    try:
        tree = jax.tree.map(unmasked, tree)
        tree = jax.tree.map(as_jax, with_arrays(tree), is_leaf=lambda x: x is None)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold only numbers, with NaN for a gap: {error}") from None
    return tree


def check_series(observations: PyTree) -> PyTree:
    """Return arrays that share a first axis of time."""
    series = as_arrays("observations", observations)
    lengths = {x.shape[:1] for x in jax.tree.leaves(series)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"observations have shape {jax.tree.map(jnp.shape, series)}; they must be arrays that "
            "share a first axis of time, with at least one entry."
        )
    return series


def length(series: PyTree) -> int:
    """The size of the first axis."""
    return len(jax.tree.leaves(series)[0])


def at(series: PyTree, index: Any) -> PyTree:
    """Index the first axis of every array, within its bounds."""
    if isinstance(index, Array) and not index.ndim:
        take = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda x: take(x, index, keepdims=False), series)
    if isinstance(index, Array):
        options: dict[str, Any] = {"mode": "clip", "wrap_negative_indices": False}
        return jax.tree.map(lambda x: x.at[index].get(**options), series)
    return jax.tree.map(lambda x: x[index], series)


def put(series: PyTree, index: Array, entry: PyTree) -> PyTree:
    """Replace one entry on the first axis of every array."""
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x, new: write(x, new, index, 0), series, entry)


def prepend(first: PyTree, rest: PyTree) -> PyTree:
    """Put an entry before a series."""
    return jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), first, rest)


def time_indices(count: int) -> Array:
    """0 to count - 1."""
    return jnp.arange(count, dtype=jnp.int32)
