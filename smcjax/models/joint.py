"""What a sampler needs of a model, one particle at a time, and the shapes that follow from it."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.pytree import PyTree, cached_by_shape, leaf_names
from smcjax.models.bound import Bound
from smcjax.models.sites import discrete_error


class Joint(Protocol):
    """A prior and a likelihood over `free`, a pytree of unconstrained arrays."""

    @property
    def function(self) -> Bound:
        """The user's function, with the data."""

    def draw(self, key: Array) -> PyTree:
        """One draw from the prior."""

    def log_densities(self, free: PyTree) -> tuple[Array, Array]:
        """The log prior, Jacobian included, and the log-likelihood."""

    def constrain(self, free: PyTree) -> PyTree:
        """The point as the user sees it."""


class Layout(NamedTuple):
    """Where each unconstrained array lies in one flat vector."""

    structure: Any
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def sizes(self) -> list[int]:
        """The number of coordinates of each site."""
        return [math.prod(shape) for shape in self.shapes]

    def flatten(self, free: PyTree) -> Array:
        """Join the arrays into a vector."""
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(free)], dtype=float)

    def unflatten(self, position: Array) -> PyTree:
        """The inverse of `flatten`."""
        parts = jnp.split(position, np.cumsum(self.sizes[:-1], dtype=int))
        return jax.tree.unflatten(self.structure, map(jnp.reshape, parts, self.shapes))

    def site_at(self, coordinate: int) -> str:
        """The name of the site that holds a coordinate."""
        return self.names[np.searchsorted(np.cumsum(self.sizes), coordinate, side="right")]


@cached_by_shape
def layout_of(joint: Joint) -> Layout:
    """Trace the model without running it, which also brings out mistakes in its definition."""
    free = _free_shapes(joint)
    leaves, structure = jax.tree.flatten(free)
    layout = Layout(structure, tuple(leaf_names(free)), tuple(leaf.shape for leaf in leaves))
    for name, leaf in zip(layout.names, leaves, strict=True):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise discrete_error(name)
    if not sum(layout.sizes):
        raise ValueError("The model has no parameter to sample; give its prior at least one.")
    jax.eval_shape(lambda joint, free: joint.log_densities(free), joint, free)
    return layout


@cached_by_shape
def gradient_obstacle(joint: Joint) -> str | None:
    """Why JAX cannot differentiate the model in reverse mode, or None if it can."""
    gradient = jax.grad(lambda free, joint: sum(joint.log_densities(free)))
    try:
        jax.eval_shape(gradient, _free_shapes(joint), joint)
    except Exception as error:  # each primitive without a rule raises a type of its own
        return str(error).partition("\n")[0]
    return None


@cached_by_shape
def _free_shapes(joint: Joint) -> PyTree:
    return jax.eval_shape(lambda joint: joint.draw(jax.random.key(0)), joint)
