"""The variance of a filter's log-likelihood, from its particles' genealogy.

A family is the descendants of one particle. Their diversity D is 1 less the sum of the squares of
their weights. The square of the estimated likelihood, times D, estimates the square of the true
one, so the variance is what the weighting has taken from log D. What resampling takes is left out.

Reference: Lee and Whiteley, "Variance estimation in the particle filter".
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend import sums_of_runs
from ._series import at

# With under two families left, a filter has lost what its past can tell of its error.
GREATEST_VARIANCE = math.log(2)
_LEAST_DIVERSITY = 0.1  # over the number of particles


class Families(NamedTuple):
    """Each particle's founder, and the account as of the last resampling."""

    founders: Array
    log_diversity: Array
    variance: Array

    @classmethod
    def founded(cls, size: int) -> "Families":
        """Every particle is its own family. One alone says nothing of the variance."""
        founders = jnp.arange(size, dtype=jnp.int32)
        log_diversity = _log_diversity_of(jnp.asarray(1 / size, float), size)
        return cls(founders, log_diversity, jnp.asarray(0.0 if size > 1 else jnp.inf, float))

    def variance_at(self, weights: Array) -> Array:
        """That of the log-likelihood so far, given the particles' normalised weights."""
        return self.variance + self.log_diversity - _log_diversity(self.founders, weights)

    def resampled(self, weights: Array, ancestors: Array) -> "Families":
        """Once one family has taken over, each particle founds a new one."""
        founders, new = at(self.founders, ancestors), self.founded(weights.size)
        ones = (founders >= 0).astype(float)  # XLA would spend long on the sums of a constant
        log_diversity = _log_diversity(founders, ones)
        lost = log_diversity < new.log_diversity - GREATEST_VARIANCE
        return Families(
            jnp.where(lost, new.founders, founders),
            jnp.where(lost, new.log_diversity, log_diversity),
            self.variance_at(weights),
        )


def _log_diversity(founders: Array, weights: Array) -> Array:
    shares = sums_of_runs(weights, founders)
    return _log_diversity_of(jnp.sum(shares**2) / jnp.sum(shares) ** 2, weights.size)


def _log_diversity_of(concentration: Array, size: int) -> Array:
    floor = math.log(_LEAST_DIVERSITY / size)
    return jnp.maximum(jnp.log1p(-jnp.minimum(concentration, 1)), floor)
