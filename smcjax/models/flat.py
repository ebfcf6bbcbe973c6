"""A model as kernels see it: a function of many flat unconstrained vectors at once."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.chunks import chunked_map
from smcjax.core.population import Particles
from smcjax.core.pytree import PyTree, pytree, static
from smcjax.models.joint import Joint, Layout

# A proposal this far below its origin in log prior is a wild jump or a diverged trajectory,
# where overflow is expected and says nothing about the model.
_PLAUSIBLE_DROP = 50.0


@pytree
class Counts:
    """Evaluations of the likelihood, and how many of them were NaN or +inf."""

    evaluations: Array
    nans: Array
    infinities: Array

    @classmethod
    def zero(cls) -> Self:
        """No evaluations."""
        return cls(jnp.int32(0), jnp.int32(0), jnp.int32(0))

    def __add__(self, other: Self) -> Self:
        return jax.tree.map(jnp.add, self, other)


@pytree
class FlatModel:
    """The only place where samplers call model code, at most `chunk_size` points at a time."""

    joint: Joint
    layout: Layout = static()
    chunk_size: int = static()
    with_gradient: bool = static()

    @property
    def dimension(self) -> int:
        """The length of a position."""
        return sum(self.layout.sizes)

    def draw(self, key: Array, count: int) -> Array:
        """Positions drawn from the prior."""
        keys = jax.random.split(key, count)
        return chunked_map(lambda k: self.layout.flatten(self.joint.draw(k)), keys, self.chunk_size)

    def constrain(self, position: Array) -> PyTree:
        """The user's view of positions, with particles on the first axis."""
        return chunked_map(
            lambda x: self.joint.constrain(self.layout.unflatten(x)),
            position,
            self.chunk_size,
            out_axis=0,
        )

    def evaluate(
        self, position: Array, origin: Particles | None = None
    ) -> tuple[Particles, Counts]:
        """Evaluate the model at positions, which were proposed from `origin` or are prior draws.

        A density that is not finite comes back as zero, so that kernels reject the point.
        """
        raw: Particles = chunked_map(self._evaluate_one, position, self.chunk_size)
        allowed = jnp.isfinite(raw.log_prior)
        counted = allowed
        if origin is not None:
            counted &= raw.log_prior > origin.log_prior - _PLAUSIBLE_DROP
        counts = Counts(
            evaluations=jnp.int32(position.shape[-1]),
            nans=jnp.sum(counted & jnp.isnan(raw.log_likelihood), dtype=jnp.int32),
            infinities=jnp.sum(counted & jnp.isposinf(raw.log_likelihood), dtype=jnp.int32),
        )
        possible = allowed & jnp.isfinite(raw.log_likelihood)
        particles = dataclasses.replace(
            raw,
            position=position,
            log_prior=jnp.where(allowed, raw.log_prior, -jnp.inf),
            log_likelihood=jnp.where(possible, raw.log_likelihood, -jnp.inf),
        )
        return particles, counts

    def _evaluate_one(self, position: Array) -> Particles:
        def log_densities(position: Array) -> tuple[Array, Array]:
            log_prior, log_likelihood = self.joint.log_densities(self.layout.unflatten(position))
            return log_prior.astype(float), log_likelihood.astype(float)

        if not self.with_gradient:
            return Particles(position, *log_densities(position))
        (log_prior, log_likelihood), forward = jax.linearize(log_densities, position)

        def gradient(term: int) -> Array:
            # Transposing one output at a time leaves the other's backward pass out entirely.
            backward = jax.linear_transpose(lambda v: forward(v)[term], position)
            (slope,) = backward(jnp.ones_like(log_prior))
            # Any fixed function of the position keeps a leapfrog step reversible.
            return jnp.where(jnp.isfinite(slope), slope, 0)

        return Particles(position, log_prior, log_likelihood, gradient(0), gradient(1))
