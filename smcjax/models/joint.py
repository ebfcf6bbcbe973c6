"""What a sampler needs of a model, one particle at a time, and the shapes that follow from it."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.pytree import PyTree, cached_by_shape, leaf_names
from smcjax.models.bound import Bound
from smcjax.models.sites import Traits, discrete_error


class Joint(Protocol):
    """A prior and a likelihood over `free`, a pytree of unconstrained arrays."""

    @property
    def function(self) -> Bound:
        """The user's function, with the data."""

    def draw(self, key: Array) -> tuple[PyTree, PyTree]:
        """One draw from the prior, and the `Traits` of each of its arrays."""

    def log_densities(self, free: PyTree) -> tuple[Array, Array]:
        """The log prior, Jacobian included, and the log-likelihood."""

    def constrain(self, free: PyTree) -> PyTree:
        """The point as the user sees it."""

    def latent(self, free: PyTree) -> tuple[PyTree, Array]:
        """The same without quantities derived from it, and the log Jacobian."""

    def unconstrain(self, value: PyTree) -> PyTree:
        """The inverse of `latent`."""


class Layout(NamedTuple):
    """Where each unconstrained array lies in one flat vector."""

    structure: Any
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    bounded: tuple[bool, ...]
    improper: tuple[str, ...]  # names

    @property
    def dimension(self) -> int:
        """The length of the vector."""
        return sum(self.sizes)

    @property
    def bounded_coordinates(self) -> tuple[int, ...]:
        """Those that are the logit of a parameter with two bounds."""
        return tuple(np.flatnonzero(np.repeat(self.bounded, self.sizes)).tolist())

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
    free, traits = _draw_shapes(joint)
    leaves, structure = jax.tree.flatten(free)
    names, traits = leaf_names(free), jax.tree.leaves(traits, lambda node: isinstance(node, Traits))
    layout = Layout(
        structure,
        tuple(names),
        shapes=tuple(leaf.shape for leaf in leaves),
        bounded=tuple(site.bounded for site in traits),
        improper=tuple(name for name, site in zip(names, traits, strict=True) if not site.proper),
    )
    for name, leaf in zip(layout.names, leaves, strict=True):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise discrete_error(name)
    if not layout.dimension:
        raise ValueError("The model has no parameter to sample; give its prior at least one.")
    jax.eval_shape(lambda joint, free: joint.log_densities(free), joint, free)
    return layout


@cached_by_shape
def gradient_obstacle(joint: Joint) -> str | None:
    """Why JAX cannot differentiate the model in reverse mode, or None if it can."""
    gradient = jax.grad(lambda free, joint: sum(joint.log_densities(free)))
    try:
        jax.eval_shape(gradient, _draw_shapes(joint)[0], joint)
    except Exception as error:  # each primitive without a rule raises a type of its own
        return str(error).partition("\n")[0]
    return None


@cached_by_shape
def latent_shapes(joint: Joint) -> PyTree:
    """The shapes of the parameters as the user sees them."""
    return jax.eval_shape(lambda joint, free: joint.latent(free)[0], joint, _draw_shapes(joint)[0])


@cached_by_shape
def _draw_shapes(joint: Joint) -> tuple[PyTree, PyTree]:
    return jax.eval_shape(lambda joint: joint.draw(jax.random.key(0)), joint)
