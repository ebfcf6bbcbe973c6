"""Regressions of the parameters on the summaries: to learn better ones, and to adjust a sample."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from jax import Array

from .._backend import at, eigh, product, xp
from .._core import Point, Population, accurate_mean, average, effective_sample_size

if TYPE_CHECKING:
    from ._simulation import SimulatedModel

_PENALTIES = np.logspace(-4, 2, 19)  # on features of unit variance
_MAX_PAIRED = 20  # statistics, whose products are then features too
_REACH = 10.0  # in standard units, beyond which only a statistic's logarithm counts
_LEAST_RESIDUAL = 1e-3
_NORMAL_QUARTILE_RANGE = 1.349


class Regression(NamedTuple):
    """Predictions of each parameter and of its square, in units of their errors.

    Reference: Fearnhead and Prangle, "Constructing summary statistics for approximate Bayesian
    computation: semi-automatic approximate Bayesian computation".
    """

    middle: Array  # of each statistic, as a column
    spread: Array
    slopes: Array

    @classmethod
    def fitted(cls, statistics: Array, parameters: Array) -> Self:
        """Simulations are columns, and those that are not finite are left out."""
        usable = xp.isfinite(statistics).all(axis=0) & xp.isfinite(parameters).all(axis=0)
        units, weights = robust_units(statistics), usable / xp.sum(usable)
        features = xp.where(usable, _features(statistics, *units), 0)
        middle, spread = robust_units(parameters)
        targets = xp.where(usable, xp.arcsinh((parameters - middle) / spread), 0)
        targets = xp.vstack([targets, targets**2])
        slopes, errors = _ridge(features, targets, weights, xp.sum(usable))
        return cls(*units, slopes / xp.maximum(errors, _LEAST_RESIDUAL)[:, None])

    def differences(self, statistics: Array) -> Array:
        """The predictions from a vector of statistics, less those from zeros."""
        both = _features(xp.stack([statistics, xp.zeros_like(statistics)], 1), *self[:2])
        return product(self.slopes, both[:, 0] - both[:, 1])


def adjusted(population: Population, model: "SimulatedModel") -> Population:
    """Move each particle to where it would be, had its simulation matched the data.

    It works in the unconstrained space, and leaves a particle that would get no prior density.

    Reference: Beaumont, Zhang and Balding, "Approximate Bayesian computation in population
    genetics".
    """
    particles, weights = population.particles, population.weights
    repeats = xp.all(particles.position[:, 1:] == particles.position[:, :-1], axis=0)
    merged = at(xp.zeros_like(weights))[xp.cumsum(xp.pad(~repeats, (1, 0)))].add(weights)
    differences = xp.nan_to_num(particles.memory, posinf=0, neginf=0)
    slopes = _ridge(differences, particles.position, weights, effective_sample_size(merged))[0]
    moved = model.unsimulated(Point(particles.position - product(slopes, differences)))
    moved = replace(particles, position=moved.position, log_prior=moved.log_prior)
    return population.holding(moved.where(moved.log_prior > -xp.inf, particles))


def robust_units(values: Array) -> tuple[Array, Array]:
    """The median and the spread of each row's finite values, as columns.

    The spread is the quartiles' range / 1.349. That is a normal's standard deviation, and heavy
    tails do not inflate it.
    """
    values = xp.where(xp.isfinite(values), values, xp.nan)
    low, middle, high = xp.nanquantile(values, xp.array([0.25, 0.5, 0.75]), axis=1, keepdims=True)
    # Counts that are mostly zero have equal quartiles, and a constant has no spread at all.
    deviation = xp.sqrt(xp.nanmean((values - low) ** 2, axis=1, keepdims=True))
    spread = xp.where(high > low, (high - low) / _NORMAL_QUARTILE_RANGE, deviation)
    return middle, xp.where(spread > 0, spread, 1)


def _features(statistics: Array, middle: Array, spread: Array) -> Array:
    standard = (statistics - middle) / spread
    tame, count = xp.arcsinh(standard), len(statistics)
    rows, columns = np.triu_indices(count) if count <= _MAX_PAIRED else np.diag_indices(count)
    return xp.vstack([xp.clip(standard, -_REACH, _REACH), tame, tame[rows] * tame[columns]])


def _ridge(features: Array, targets: Array, weights: Array, size: Array) -> tuple[Array, Array]:
    """Each target's slopes and error, with a penalty chosen by generalised cross-validation."""
    features, targets = (x - accurate_mean(weights, x)[:, None] for x in (features, targets))
    scales = average(weights, abs(features))
    standard = features / xp.where(scales > 0, scales, xp.inf)[:, None]
    variances, axes = eigh(product(standard * weights, standard.T))
    covariances = product(product(targets * weights, standard.T), axes)
    variances = xp.maximum(variances, 0)
    gains = 1 / (variances + xp.asarray(_PENALTIES, float)[:, None])  # (penalty, axis)
    explained = product(covariances**2, (gains * (2 - gains * variances)).T)
    residuals = xp.maximum(average(weights, targets**2)[:, None] - explained, 0)
    freedom = xp.maximum(1 - (1 + xp.sum(gains * variances, axis=1)) / size, 1e-3)
    errors = xp.sqrt(residuals) / freedom
    slopes = product(covariances * gains[xp.argmin(errors, axis=1)], axes.T)
    return slopes / xp.where(scales > 0, scales, xp.inf), xp.min(errors, axis=1)
