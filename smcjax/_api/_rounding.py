"""Measure what rounding does to a run's log density, and let the result own up to it."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import compiled, is_traced, on_numpy, precision, to_numpy
from .._core import Flag, Particles, Population, flags_of
from .._models import NUM_POINTS, FlatModel, WideDensity
from .._results import ROUNDINGS, FinalPopulation, Result
from ..estimators import diagnostics

_SERIOUS = 0.1  # an error in the log density
_NEGLIGIBLE = 0.25  # of a standard error


def gaps(wide: WideDensity | None, particles: Particles) -> np.ndarray:
    """How far their log densities are off. Without `wide`, only the total has been rounded."""
    heights = np.add(particles.log_prior, particles.log_likelihood, dtype=float)
    with np.errstate(invalid="ignore"):
        found = heights - wide(particles.point) if wide else precision() * abs(heights) / 2
    return found[np.isfinite(found)] if np.isfinite(found).any() else np.zeros(1)


def size_of(errors: np.ndarray) -> float:
    """Their root mean square, without the largest few, as in a funnel's neck."""
    return math.sqrt(np.mean(np.sort(errors**2)[: errors.size - errors.size // 16]))


def is_settled(particles: Particles, error: float) -> bool:
    """Whether their heights vary as a posterior's do. Far from it, any error is harmless."""
    heights = particles.log_prior + particles.log_likelihood
    with np.errstate(invalid="ignore"):
        spread = np.median(abs(heights - np.median(heights)))
    return bool(spread < 3 * (math.sqrt(len(particles.position)) + error))


def spans_few_numbers(particles: Particles) -> bool:
    """`is_coarse` for equally weighted particles, in their unconstrained form alone."""
    middle = np.median(particles.position, axis=1, keepdims=True)
    spread = np.mean(abs(particles.position - middle), axis=1, keepdims=True)
    return bool(np.any(spread < ROUNDINGS / 2 * precision() * abs(middle)))


def is_coarse(result: Result) -> bool:
    """Whether the posterior of some parameter spans too few of JAX's numbers."""

    def coarse(particles: Particles, log_weights: Array, values: object) -> Array:
        population = Population(particles, log_weights, log_weights.size)
        free = diagnostics.rounded_coordinates(population, ROUNDINGS)
        return free | diagnostics.rounded_values(population, result._layout, values, ROUNDINGS)

    arrays = result._final.particles, result._final.log_weights, result.particles
    return bool(on_numpy(coarse, *jax.tree.map(to_numpy, arrays)).any())


@compiled()
def noise_in(model: FlatModel, final: FinalPopulation, power: Array) -> Array:
    """The error of the log density, by its second differences over a few roundings.

    It needs no 64 bits, but cannot see the rounding of constants, which is seldom much larger.
    """
    population = Population(final.particles, final.log_weights, final.num_chains, model.shards)
    points = jax.tree.map(lambda x: population.thin(x, NUM_POINTS), final.particles.point)
    middle, above, below = model.nudged_heights(jax.tree.map(lambda x: x[:, :NUM_POINTS], points))
    squares = jnp.nan_to_num((above - middle) + (below - middle), posinf=0, neginf=0) ** 2
    noise = jnp.sqrt(jnp.mean(jnp.sort(squares)[: squares.size - squares.size // 16]) / 6)
    return jnp.where(
        final.num_observations < (model.layout.num_observations or 0), 0, power * noise
    )


def allowing_for(result: Result, error: Array | float, bias: Array | float) -> Result:
    """With a flag for a serious error in the log density, and the bias in the error of log Z."""
    errors = result.log_evidence_se, result.smc_log_evidence_se
    if not is_traced(error) and not is_traced(errors[0]):
        least = min(map(float, errors))
        if not (error > _SERIOUS or bias > _NEGLIGIBLE * least):  # which spares compiling
            return result
    se, plain, flags = _allowances(errors, result.flags, error, bias)
    return replace(result, log_evidence_se=se, smc_log_evidence_se=plain, flags=flags)


@jax.jit
def _allowances(errors: list[Array], flags: Array, error: Array, bias: Array) -> list[Array]:
    widened = [jnp.where(bias > _NEGLIGIBLE * se, jnp.hypot(se, bias), se) for se in errors]
    serious = jnp.isfinite(errors[0]) & (error > _SERIOUS)
    return [*widened, flags | flags_of((serious, Flag.LOST_PRECISION))]
