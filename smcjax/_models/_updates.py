"""Apply a user's random function of one particle to many points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, keys_at, leaf_names
from .._core import Point
from ._costs import Counts
from ._flat import FlatModel

_MAX_PROJECTION = 1e-3  # relative; more is not rounding

# (key, x, *its own extras) -> the new x, and the log of a ratio or weight that goes with it
Update = Callable[..., tuple[PyTree, Array]]


def apply_update(
    name: str, update: Update, key: Array, points: Point, model: FlatModel, *extras: Array
) -> tuple[Point, Array, Array]:
    """Update each point in the user's own space. One that leaves a real support comes back NaN.

    Returns the new points, what `update` gave with them, and the rise in the log Jacobian.
    """

    def apply(
        model: FlatModel, update: Update, inputs: tuple[Any, ...]
    ) -> tuple[Point, Array, Array]:
        value, log_jacobian = model.latent(inputs[1])
        new, log_ratio = update(inputs[0], value, *inputs[2:])
        new = conform(name, new, value)
        point = model.locate(new)
        found, new_log_jacobian = model.latent(point)
        position = jnp.where(_was_projected(new, found, model), jnp.nan, point.position)
        return Point(position, point.discrete), log_ratio, new_log_jacobian - log_jacobian

    keys = keys_at(key, jnp.arange(points.position.shape[-1]))
    return model.map(apply, (keys, points, *extras), update)


def conform(name: str, new: PyTree, old: PyTree) -> PyTree:
    """Check that the function `name` returned a particle like the one it was given."""
    structure: Any = jax.tree.structure(old)
    if structure != jax.tree.structure(new):
        raise TypeError(
            f"{name} must return a whole particle, with the structure {structure}, "
            f"not {jax.tree.structure(new)}."
        )

    def conform_leaf(site: str, new: Array, old: Array) -> Array:
        new = jnp.asarray(new)
        if new.shape != old.shape:
            raise ValueError(f"{name} changed the shape of {site!r}, {old.shape}, to {new.shape}.")
        if jnp.issubdtype(new.dtype, jnp.inexact) and not jnp.issubdtype(old.dtype, jnp.inexact):
            raise TypeError(f"{name} returned {new.dtype} for {site!r}; cast it to {old.dtype}.")
        return new.astype(old.dtype)

    leaves = map(conform_leaf, leaf_names(old), jax.tree.leaves(new), jax.tree.leaves(old))
    return jax.tree.unflatten(structure, leaves)


def screened_weights(log_weights: Array, alive: Array) -> tuple[Array, Counts]:
    """Zero a user's weights where they are NaN or infinite, and count those of live particles."""
    nans, infinities = alive & jnp.isnan(log_weights), alive & jnp.isposinf(log_weights)
    screened = jnp.where(alive & jnp.isfinite(log_weights), log_weights, -jnp.inf)
    return screened, Counts.of(nans, infinities, jnp.zeros_like(nans))


def _was_projected(asked: PyTree, found: PyTree, model: FlatModel) -> Array:
    """Whether a transform onto a simplex or the like has quietly moved a value from outside it."""
    arrays = zip(model.layout.sites, jax.tree.leaves(asked), jax.tree.leaves(found), strict=True)
    moved = [
        jnp.max(jnp.abs(x - y)) > _MAX_PROJECTION * jnp.max(jnp.abs(x))
        for site, x, y in arrays
        if site.size != x.size
    ]
    return jnp.any(jnp.array(moved, bool))
