"""The path of ABC: the prior, cut to where the simulated data lie within a falling tolerance."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from smcjax.abc._pool import UNLIMITED, Source, Trials, first_hits
from smcjax.abc._simulation import SimulatedModel
from smcjax.core.population import Particles, Population
from smcjax.core.pytree import pytree, select
from smcjax.core.status import Status
from smcjax.models.flat import Counts
from smcjax.models.joint import Layout
from smcjax.paths._levels import Level, Levels
from smcjax.paths._protocol import Advance

# A run has stalled after this many stages in a row that each went less than this share of the way.
_SLOW_STAGES = 3
_SLOW_SHARE = 1e-3
_WATCHED_INTEGERS = 4


@pytree
class Tolerance(Level):
    """Its level is minus the tolerance."""

    stage: Array
    slow_stages: Array

    @property
    def temperature(self) -> Array:
        return jnp.abs(self.level)

    def watched(self, particles: Particles) -> Array:
        if (integers := particles.discrete) is None:
            return super().watched(particles)
        some = integers[:: -(-len(integers) // _WATCHED_INTEGERS)].astype(float)
        return jnp.concatenate([super().watched(particles), some])


class Rejection(NamedTuple):
    """Particles that were each drawn until they hit."""

    particles: Particles
    log_hit_rate: Array
    variance: Array  # of that
    counts: Counts


@pytree
class Tolerances(Levels):
    """Algorithm 2 of Lee. With a schedule, the first tolerance is reached by rejection."""

    schedule: Array | None  # of levels

    def start(self) -> Tolerance:
        return Tolerance(jnp.array(-jnp.inf, float), jnp.int32(0), jnp.int32(0))

    def finished(self, target: Any, layout: Layout) -> Array:
        if self.schedule is None:
            return super().finished(target, layout)
        return target.stage >= self.schedule.size

    def advance(
        self, key: Array, target: Any, population: Population, model: Any, goal: Array | None
    ) -> Advance:
        following, stalled = self.choose(target, population, model)
        particles, log_share, variance, counts = population.particles, jnp.zeros(()), None, None
        if self.schedule is not None:
            missed = (target.stage == 0) & (particles.log_likelihood < following.level)
            redrawn = reject(key, from_prior(model), particles, missed, model, following.level)
            particles, counts = redrawn.particles, redrawn.counts
            log_share, variance = redrawn.log_hit_rate, redrawn.variance
        inside = particles.log_likelihood >= following.level
        stalled |= ~jnp.any(inside & (population.log_weights > -jnp.inf))
        if counts is not None:
            stalled &= ~counts.cut_short
        log_increments = jnp.where(inside, log_share, -jnp.inf)
        failure = stalled, Status.STALLED
        return Advance(following, particles, log_increments, counts, failure, variance)

    def choose(
        self, target: Tolerance, population: Population, model: SimulatedModel
    ) -> tuple[Tolerance, Array]:
        """The next tolerance, and whether progress has stalled."""
        if self.schedule is not None:
            level = self.schedule[jnp.minimum(target.stage, self.schedule.size - 1)]
            following = Tolerance(jnp.maximum(level, target.level), target.stage + 1, jnp.int32(0))
            return following, jnp.array(False)
        level, tied = self.next(population)
        slow = level - target.level < _SLOW_SHARE * (self.threshold - target.level)
        following = Tolerance(level, target.stage + 1, jnp.where(slow, target.slow_stages + 1, 0))
        return following, tied | (following.slow_stages > _SLOW_STAGES)

    def next(self, population: Population) -> tuple[Array, Array]:
        """The largest distance kept, so that a tolerance between two ties is one of them."""
        lowest = self.cut(population)[1]
        return jnp.minimum(lowest, self.threshold), lowest == jnp.inf


def from_prior(model: SimulatedModel) -> Source:
    """Trials at new draws from the prior."""

    def source(key: Array, tasks: Array, indices: Array) -> Trials:
        points = model.draw(key, tasks.size)
        return Trials(points, record=points)

    return source


def reject(
    key: Array,
    source: Source,
    particles: Particles,
    missed: Array,
    model: SimulatedModel,
    level: Array,
    tried: Array | int = 1,
) -> Rejection:
    """Replace the particles that missed, each of which has had `tried` trials, by hits."""
    limits = jnp.where(missed, UNLIMITED, 0)
    hits = first_hits(key, source, limits, model, level, Counts.zero())
    found = dataclasses.replace(model.unsimulated(hits.record), log_likelihood=hits.scores)
    # With n trials for N hits, (N - 1) / (n - 1) is unbiased, and independent of where they hit.
    rate = (missed.size - 1) / (jnp.sum(hits.trials + tried, dtype=float) - 1)
    particles = select(missed, found, particles)
    return Rejection(particles, jnp.log(rate), (1 - rate) / missed.size, hits.counts)
