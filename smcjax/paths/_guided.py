"""Tempering beside a reference density, which guides the kernel and can begin the path."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..backend import pytree
from ..core import Particles, Population
from ..densities import Reference
from ..models import Counts, FlatModel, Layout
from ._protocol import Advance, Path, Target
from ._steps import ess_step, stepped
from ._tempering import Tempered

_FENCE_MARGIN = 1.0  # on each side, in units of the range of the chains


class Fence(NamedTuple):
    """A box far wider than anything that the chains have reached, outside which nothing counts.

    The reference's tails reach further than any trajectory does, to where rounding can make a
    model's density arbitrarily large.
    """

    low: Array
    high: Array

    @classmethod
    def around(cls, position: Array, included: Array) -> Self:
        """Around the included columns. If there are none it holds everything."""
        low = jnp.min(position, axis=1, keepdims=True, where=included, initial=jnp.inf)
        high = jnp.max(position, axis=1, keepdims=True, where=included, initial=-jnp.inf)
        closed, margin = low < high, _FENCE_MARGIN * (high - low)
        return cls(
            jnp.where(closed, low - margin, -jnp.inf), jnp.where(closed, high + margin, jnp.inf)
        )

    def share_beyond(self, position: Array) -> Array:
        """A guess at the mass outside, from the columns in the outer half of the margin.

        It is right for Cauchy tails, and too large for lighter ones.
        """
        half = (self.high - self.low) * _FENCE_MARGIN / (2 + 4 * _FENCE_MARGIN)
        near = (position < self.low + half) | (position > self.high - half)
        return 2 * jnp.mean(near.any(axis=0), dtype=float)

    def widened(self, position: Array) -> Self:
        """Also around these columns."""
        other = self.around(position, jnp.array(True))
        return type(self)(jnp.minimum(self.low, other.low), jnp.maximum(self.high, other.high))

    def evaluate(
        self, model: FlatModel, position: Array, origin: Particles
    ) -> tuple[Particles, Counts, Array]:
        """As `FlatModel.evaluate_marking_nans`, with zero likelihood outside."""
        inside = jnp.all((self.low <= position) & (position <= self.high), axis=0)
        particles, cost, nans = model.evaluate_marking_nans(jnp.clip(position, *self), origin)
        log_likelihood = jnp.where(inside, particles.log_likelihood, -jnp.inf)
        return replace(particles, log_likelihood=log_likelihood), cost, nans & inside


@pytree
class GuidedTarget(Target):
    """While finding, prior x likelihood^power. While weighing, q^(1 - power) x posterior^power.

    Each particle carries the log density of the reference q as its `memory`.
    """

    power: Array
    weighing: Array
    reference: Reference
    steps_left: Array  # within which the power must reach 1
    effort: Array  # the multiple of their usual steps that chains take
    stale: Array  # whether the particles lack their gradients
    fence: Fence

    @property
    def temperature(self) -> Array:
        """The path that gives the evidence has not begun while the posterior is being found."""
        return jnp.where(self.weighing, self.power, 0)

    @property
    def prior_exponent(self) -> Array:
        """The power of the prior. What it lacks of 1 is that of the reference."""
        return jnp.where(self.weighing, self.power, 1)

    def log_density(self, particles: Particles) -> Array:
        own = self.prior_exponent * particles.log_prior + self.power * particles.log_likelihood
        return own + jnp.where(self.prior_exponent < 1, (1 - self.power) * particles.memory, 0)

    def gradient(self, particles: Particles) -> Array:
        """That of the model's part of the log density."""
        assert particles.prior_gradient is not None
        assert particles.likelihood_gradient is not None
        prior = self.prior_exponent * particles.prior_gradient
        return prior + self.power * particles.likelihood_gradient


def log_importance_of(particles: Particles) -> Array:
    """log(prior x likelihood / reference)."""
    log_weights = particles.log_prior + particles.log_likelihood - particles.memory
    return jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)


@pytree
class GuidedTempering(Path):
    """Its steps keep a fraction of the ESS, unless that would take more than are left."""

    finding_fraction: float | Array
    weighing_fraction: float | Array

    name = "tempering"

    def start(self) -> Target:
        return Tempered(jnp.zeros(()))

    def advance(
        self, key: Array, target: Any, population: Population, model: FlatModel, goal: Any = None
    ) -> Advance:
        particles, old = population.particles, target.power
        slopes = jnp.where(target.weighing, log_importance_of(particles), particles.log_likelihood)
        fraction = jnp.where(target.weighing, self.weighing_fraction, self.finding_fraction)
        step = ess_step(population.log_weights, slopes, fraction, jnp.maximum(1 - old, 1e-6))
        left = jnp.maximum(target.steps_left, 1)
        power = jnp.maximum(stepped(old, step), jnp.where(left > 1, old ** (1 - 1 / left), 1))
        log_increments = jnp.where(slopes > -jnp.inf, (power - old) * slopes, -jnp.inf)
        target = replace(target, power=power, steps_left=left - 1)
        return Advance(target, particles, log_increments)

    def finished(self, target: GuidedTarget, layout: Layout) -> Array:
        return target.weighing & (target.power >= 1)

    def share_done(self, target: GuidedTarget, layout: Layout) -> Array:
        return target.temperature

    def end(self, target: Any) -> Array:
        return target.temperature
