"""The path of ABC: the prior, cut to where the simulated data lie within a falling tolerance."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._backend import pytree, select, xp
from .._core import Particles, Population, Status
from .._models import Counts, Layout
from ..paths import Advance, Level, Levels
from ._pool import UNLIMITED, Trials, first_hits
from ._simulation import SimulatedModel

# A run has stalled after this many stages in a row that each went less than this share of the way,
# for each unit of weight that they dropped.
_SLOW_STAGES = 3
_SLOW_SHARE = 2e-3
_WATCHED_INTEGERS = 4


@pytree
class Tolerance(Level):
    """Its level is minus the tolerance, less what rounding may add to a distance."""

    epsilon: Array
    stage: Array
    slow_stages: Array

    @property
    def temperature(self) -> Array:
        return self.epsilon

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
class Tolerances(Levels[Tolerance]):
    """Algorithm 2 of Lee. With a schedule, the first tolerance is reached by rejection."""

    schedule: Array | None  # of levels

    may_end_anywhere = True
    name = "tolerances"

    def start(self) -> Tolerance:
        epsilon = xp.array(xp.inf, float)
        return Tolerance(-epsilon, epsilon, xp.int32(0), xp.int32(0))

    def finished(self, target: Tolerance, layout: Layout) -> Array:
        if self.schedule is None:
            return target.epsilon <= -self.threshold
        return target.stage >= self.schedule.size

    def share_done(self, target: Tolerance, layout: Layout) -> Array:
        if self.schedule is None:
            return -self.threshold / target.epsilon
        return target.stage / self.schedule.size

    def advance(
        self,
        key: Array,
        target: Tolerance,
        population: Population,
        model: Any,
        goal: Array | None = None,
    ) -> Advance:
        following, stalled = self.choose(target, population, model)
        particles, counts = population.particles, Counts.zero()
        log_share = variance = jnp.zeros(())
        if self.schedule is not None:
            missed = (target.stage == 0) & (particles.log_likelihood < following.level)
            redrawn = reject(key, Partial(from_prior), particles, missed, model, following.level)
            particles, counts = redrawn.particles, redrawn.counts
            log_share, variance = redrawn.log_hit_rate, redrawn.variance
        inside = particles.log_likelihood >= following.level
        stalled |= ~jnp.any(inside & (population.log_weights > -jnp.inf))
        stalled &= ~counts.cut_short
        log_increments = jnp.where(inside, log_share, -jnp.inf)
        counts = counts.with_waste(cut_short=stalled)  # so that the move simulates nothing
        return Advance(
            following, particles, log_increments, counts, [(stalled, Status.STALLED)], variance
        )

    def choose(
        self, target: Tolerance, population: Population, model: SimulatedModel
    ) -> tuple[Tolerance, Array]:
        """The next tolerance, and whether progress has stalled."""
        blur, stage = model.joint.blur, target.stage + 1

        def widened(level: Array) -> Array:
            return jnp.maximum(level - blur(level), jnp.finfo(level.dtype).min)

        if self.schedule is not None:
            level = self.schedule[jnp.minimum(target.stage, self.schedule.size - 1)]
            level = jnp.maximum(level, -target.epsilon)
            return Tolerance(widened(level), abs(level), stage, jnp.int32(0)), jnp.array(False)
        level, lowest = self.cut(population, blur)
        final, scores = jnp.asarray(self.threshold), population.particles.log_likelihood
        highest = jnp.max(scores, where=population.weights > 0, initial=-jnp.inf)
        lowest = jnp.where(highest >= widened(final), jnp.minimum(lowest, highest), lowest)
        arrives = lowest >= widened(final)
        # If all that are kept tie, the run may stall next, and should name their distance.
        exact, goal = arrives | (lowest >= widened(highest)), jnp.where(arrives, final, lowest)
        level, epsilon = jnp.where(exact, widened(goal), level), abs(jnp.where(exact, goal, level))
        # Between two whole distances, the tolerance is the lower.
        whole = jnp.all(scores == jnp.round(scores), where=population.weights > 0) & ~exact
        floor = jnp.maximum(jnp.floor(epsilon), -final)
        level, epsilon = jnp.where(whole, widened(-floor), level), jnp.where(whole, floor, epsilon)
        slow_stages = slow_stages_after(target, epsilon, -final, 1 - self.ess_fraction)
        following = Tolerance(jnp.maximum(level, target.level), epsilon, stage, slow_stages)
        return following, (lowest == jnp.inf) | is_stalled(slow_stages)


def slow_stages_after(
    target: Tolerance, epsilon: Array, final: Array, dropped: Array | float
) -> Array:
    """The slow stages in a row, after one that drops this share of weight to reach `epsilon`."""
    least = _SLOW_SHARE * dropped * (target.epsilon - final)
    return xp.where(target.epsilon - epsilon < least, target.slow_stages + 1, 0)


def is_stalled(slow_stages: Array) -> Array:
    """Whether so many in a row end a run."""
    return slow_stages > _SLOW_STAGES


def from_prior(model: SimulatedModel, key: Array, tasks: Array, indices: Array) -> Trials:
    """Trials at new draws from the prior."""
    points = model.draw(key, tasks.size)
    return Trials(points, record=points)


def reject(
    key: Array,
    source: Partial,
    particles: Particles,
    missed: Array,
    model: SimulatedModel,
    level: Array,
    tried: Array | int = 1,
) -> Rejection:
    """Replace the particles that missed, each of which has had `tried` trials, by hits.

    The source takes a device's model, and then the arguments of a `Supply`.
    """
    shards, shared = model.shards, (key, source, model.on_one_device(), level)

    def search(key: Array, source: Partial, model: Any, level: Array, limits: Array) -> Any:
        key = shards.own_key(key)
        hits = first_hits(key, partial(source, model), limits, model, level, Counts.zero())
        found = replace(model.unsimulated(hits.record), log_likelihood=hits.scores)
        return (found, hits.trials), hits.counts

    (found, trials), counts = shards.each(search, jnp.where(missed, UNLIMITED, 0), *shared)
    # With n trials for N hits, (N - 1) / (n - 1) is unbiased, and independent of where they hit.
    rate = (missed.size - 1) / (jnp.sum(trials + tried, dtype=float) - 1)
    particles = select(missed, found, particles)
    return Rejection(particles, jnp.log(rate), (1 - rate) / missed.size, counts.summed())
