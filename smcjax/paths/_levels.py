"""Nested sets: the prior, cut to where a score reaches a rising level."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, check, next_above, pytree
from .._core import Particles, Population, Status, invert_cdf
from .._models import FlatModel, Joint, Layout
from ._protocol import Advance, Path, Target, some_coordinates

_QUANTILE_SAMPLE = 2048  # any level is valid, and a sort of all scores could outlast the move

Blur = Callable[[Array], Array]  # how far from a score others still tie with it


def levels(threshold: float, ess_fraction: float = 0.5) -> Path:
    """Read the log-likelihood as a score, and find the prior probability that it reaches a level.

    The evidence is P(score >= threshold), and the particles follow the prior given that event.

    Args:
        threshold: The last level.
        ess_fraction: Each level keeps about this fraction of the particles. Where scores tie, it
            keeps or drops all of the tie, and the evidence counts the fraction really kept.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: x)
        >>> kernel = smcjax.kernels.random_walk()
        >>> path = smcjax.paths.levels(4.0)
        >>> result = smcjax.sample(jax.random.key(0), model, path=path, kernel=kernel)
        >>> print(f"{result.log_evidence:.0f}")
        -10
    """
    threshold = check.finite("threshold", threshold)
    return Levels(threshold, check.fraction("ess_fraction", ess_fraction))


@pytree
class Level(Target):
    """The prior, where the score is at least `level`."""

    level: Array

    @property
    def temperature(self) -> Array:
        return self.level

    def read(self, joint: Joint, free: PyTree) -> tuple[Array, Array]:
        log_prior, score = joint.log_densities(free)
        return log_prior, jax.lax.stop_gradient(score)

    def log_density(self, particles: Particles) -> Array:
        return jnp.where(particles.log_likelihood >= self.level, particles.log_prior, -jnp.inf)

    def watched(self, particles: Particles) -> Array:
        # Particles pile up against the level, where the score mixes long before the position.
        coordinates = some_coordinates(particles, len(particles.position))
        return jnp.concatenate([super().watched(particles), coordinates])


L = TypeVar("L", bound=Level)


@pytree
class Levels(Path[L]):
    threshold: float | Array
    ess_fraction: float | Array

    name = "levels"
    scores = True

    def last_log_density(self, joint: Joint, free: PyTree) -> Array:
        log_prior, score = joint.log_densities(free)
        return jnp.where(score >= self.threshold, log_prior, -jnp.inf)

    def start(self) -> Level:
        return Level(jnp.array(-jnp.inf, float))

    def advance(
        self,
        key: Array,
        target: L,
        population: Population,
        model: FlatModel,
        goal: Array | None = None,
    ) -> Advance:
        scores = population.particles.log_likelihood
        if goal is not None:
            level = jnp.minimum(goal, self.threshold)
            return Advance(
                Level(level), population.particles, jnp.where(scores >= level, 0.0, -jnp.inf)
            )
        level, lowest = self.cut(population)
        level = jnp.where(lowest >= self.threshold, self.threshold, level)
        stalled = lowest == jnp.inf
        return Advance(
            Level(jnp.where(stalled, target.level, level)),
            population.particles,
            jnp.where(scores >= level, 0.0, -jnp.inf),
            faults=[(stalled, Status.UNREACHABLE_LEVEL)],
        )

    def cut(self, population: Population, blur: Blur = jnp.zeros_like) -> tuple[Array, Array]:
        """The next level, and the lowest score that it keeps, or inf if it keeps none."""
        scores, weights = population.particles.log_likelihood, population.weights
        level = jnp.minimum(next_level(population, self.ess_fraction, blur), self.threshold)
        return level, jnp.min(scores, where=(weights > 0) & (scores >= level), initial=jnp.inf)

    def finished(self, target: L, layout: Layout) -> Array:
        return target.level >= self.threshold

    def end(self, target: L) -> Array:
        return target.temperature


def next_level(
    population: Population, fraction: float | Array, blur: Blur = jnp.zeros_like
) -> Array:
    """A level that drops some weight, and keeps as near `fraction` of it as ties allow.

    It keeps none only if all scores tie.
    """
    scores, weights = population.particles.log_likelihood, population.weights
    sample = (population.thin(x, _QUANTILE_SAMPLE) for x in (scores, weights))
    ordered, shares = jax.lax.sort(tuple(sample), num_keys=1)
    quantile = jnp.clip(
        ordered[invert_cdf(shares, jnp.asarray(1 - fraction, float))],
        jnp.min(scores, where=weights > 0, initial=jnp.inf),
        jnp.max(scores, where=weights > 0, initial=-jnp.inf),
    )
    below = quantile - blur(quantile)
    above = jnp.maximum(next_above(quantile), quantile + blur(quantile))
    too_few_above = jnp.sum(weights, where=scores >= above) < fraction / 2
    return jnp.where(too_few_above & jnp.any((weights > 0) & (scores < below)), below, above)
