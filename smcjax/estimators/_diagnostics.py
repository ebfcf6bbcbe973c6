"""Signs that a run has failed or should not be trusted."""

import jax
import numpy as np
from jax import Array

from .._backend import PyTree, at, leaf_names, xp
from .._core import (
    SAMPLE_SIZE,
    Particles,
    Population,
    accurate_mean,
    average,
    deviations,
    effective_sample_size,
    mean_deviation,
    tally,
    weighted_mean,
)
from .._models import Layout
from ..paths import Target

# A chain of P states with autocorrelation time tau (the sum over positive lags) keeps a
# correlation of tau / P with its ancestor, and the M-chain estimators need P above 5 tau or so.
_MAX_CHAIN_CORRELATION = 0.2
# The genealogy accounts for dependence, so only a move that keeps most of it is suspect.
_MAX_END_CORRELATION = 0.5
# The ancestors' mean may stray by this many of its standard errors, and this share of the spread.
_DRIFT_SIGNIFICANCE = 5
_HARMLESS_DRIFT = 0.25
_MIN_ESS = 50
_HARMLESS_LOSS = 0.25  # of a standard error
_MAX_LOST_DRAWS = 0.005  # as a fraction of the prior draws
_MAX_LOG_DENSITY_ROUNDING = 0.1
_FEW_ROUNDINGS = 2


def mixing(origins: Particles, population: Population, target: Target) -> tuple[Array, Array]:
    """How much a moved population remembers its ancestors, and whether that is too much.

    The measure is the correlation between a particle and the start of its chain, in the
    worst of the statistics that the target watches.
    """
    moved, weights = population.particles, population.weights
    chain_weights = population.by_chain(weights).sum(axis=0)
    before = deviations(chain_weights, target.watched(origins))
    after = deviations(weights, target.watched(moved))
    variances = average(chain_weights, before**2), average(weights, after**2)
    scale = (xp.sqrt(variances[0]) * xp.sqrt(variances[1]))[:, None]
    products = xp.where(scale > 0, before * population.by_chain(after).mean(axis=1) / scale, 0)
    correlation = average(chain_weights, products)
    noise = xp.linalg.norm(chain_weights * deviations(chain_weights, products), axis=1)
    limit = _MAX_CHAIN_CORRELATION if population.chain_length > 1 else _MAX_END_CORRELATION
    return xp.max(correlation), xp.any(correlation - 2 * noise > limit)


def drifted(origins: Particles, population: Population, target: Target) -> Array:
    """Whether a move changed the law of the particles, which it cannot if they follow the target.

    It shows that the kernel has found a region which the weights missed.
    """
    weights, count = population.weights, population.num_chains
    means, spreads = [], []
    for own, particles in (
        (population.by_chain(weights).sum(axis=0), origins),
        (weights, population.particles),
    ):
        watched = target.watched(particles)
        means.append(accurate_mean(own, watched))
        spreads.append(xp.sqrt(average(own, deviations(own, watched) ** 2)))
    allowed = (_HARMLESS_DRIFT + _DRIFT_SIGNIFICANCE / count**0.5) * xp.maximum(*spreads)
    rounding = xp.finfo(weights.dtype).eps ** 0.5 * (1 + xp.abs(means[0]))
    return xp.any(xp.abs(means[1] - means[0]) > allowed + rounding)


def uneven_weights(population: Population) -> Array:
    """Whether the ESS is tiny, in itself or beside the number of particles that have weight."""
    alive = tally(population.log_weights > -xp.inf)
    floor = xp.maximum(min(_MIN_ESS, population.size / 10), alive / 100)
    return effective_sample_size(population.weights) < floor


def lost_mass(num_divergences: Array, num_chains: Array | int, error: Array) -> Array:
    """Whether divergences matter beside the error of log Z, which each lowers by about 1 / M."""
    return num_divergences / num_chains > _HARMLESS_LOSS * error


def lost_precision(population: Population, target: Target) -> Array:
    """Whether rounding blurs the log density, or leaves a coordinate only a few values."""
    weights = population.weights
    log_density = weighted_mean(weights, target.log_density(population.particles))
    blurred = xp.finfo(weights.dtype).eps * xp.abs(log_density) > _MAX_LOG_DENSITY_ROUNDING
    return blurred | xp.any(rounded_coordinates(population))


def beyond_reach(population: Population, reach: np.ndarray | None) -> Array | bool:
    """Whether the particles heap up at these lower and upper limits of their coordinates."""
    if reach is None:
        return False
    position, weights = population.thinned(SAMPLE_SIZE)
    outside = ((position < reach[0, :, None]) | (position > reach[1, :, None])).any(axis=0)
    return xp.sum(xp.where(outside, weights, 0)) > _MAX_LOST_DRAWS


def rounded_coordinates(population: Population, roundings: int = _FEW_ROUNDINGS) -> Array:
    """Those to which rounding leaves only a few values."""
    return _rounded(*population.thinned(SAMPLE_SIZE), roundings)


def rounded_values(
    population: Population, layout: Layout, particles: PyTree, roundings: int = _FEW_ROUNDINGS
) -> Array:
    """The same as the user sees them, where a transform may have added a large bound.

    A site whose transform changes its shape or its type may have constant entries, and is passed
    over.
    """
    named = zip(leaf_names(particles), jax.tree.leaves(particles), strict=True)
    values = {name: x for name, x in named if xp.issubdtype(x.dtype, xp.floating)}
    reals = [site for site in layout.sites if site.integer_type is None and site.size]
    alike = [
        site for site in reals if site.name in values and values[site.name].shape[1:] == site.shape
    ]
    found = xp.zeros(layout.dimension, bool)
    if not alike:
        return found
    rows = xp.concatenate([values[site.name].reshape(-1, site.size).T for site in alike])
    sample, weights = (population.thin(x, SAMPLE_SIZE) for x in (rows, population.weights))
    places = np.repeat([site in alike for site in reals], [site.size for site in reals])
    return at(found)[np.flatnonzero(places)].set(_rounded(sample, weights, roundings))


def _rounded(position: Array, weights: Array, roundings: int) -> Array:
    kind = xp.finfo(weights.dtype)
    # A likelihood without a bound heaps a scale up where it underflows.
    resolution = kind.eps * xp.abs(weighted_mean(weights, position)) + kind.tiny / kind.eps
    return mean_deviation(weights, position) < roundings * resolution


def unusable_draws(draws: Particles, from_start: bool) -> tuple[Array, Array]:
    """Whether many prior draws were lost, and in which coordinate (-1 if in none alone).

    A draw that underflows is either not finite once unconstrained, or clipped to the edge of the
    support. A continuous law has no ties at its extremes, so ties there reveal the clipping.
    A start's draws outside the model's support are NaN, and do no harm.
    """
    position, log_prior = draws.position[:, :SAMPLE_SIZE], draws.log_prior[:SAMPLE_SIZE]
    missing = xp.isnan(position)
    low = xp.min(position, axis=1, keepdims=True, where=~missing, initial=xp.inf)
    high = xp.max(position, axis=1, keepdims=True, where=~missing, initial=-xp.inf)
    excused = missing.any(axis=0) & from_start
    finite = xp.isfinite(position) | excused
    lost = tally(~finite | (position == low) | (position == high))
    allowed = 3 + _MAX_LOST_DRAWS * position.shape[1]
    worst = xp.argmax(xp.hstack([allowed, lost])).astype(xp.int32) - 1
    without_density = tally((log_prior == -xp.inf) & ~excused) > allowed
    return (worst >= 0) | without_density, worst
