"""M-chain estimators: read a waste-free population as M stationary Markov chains."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.pytree import pytree, static
from smcjax.core.weights import deviations
from smcjax.estimators._protocol import VarianceEstimator

# At this width, the window loses 5% of the variance of a slowly mixing autoregression.
_WINDOW_IN_AUTOCORRELATION_TIMES = 5


def geyer() -> VarianceEstimator:
    """Sum the chains' autocovariances by Geyer's initial monotone sequence.

    It needs a reversible kernel, as random walk, MALA and HMC are, and is the default for the
    waste-free move.

    Reference: Dau and Chopin, "Waste-free sequential Monte Carlo", section 4.3.
    """
    return ChainVariance("geyer")


def tukey_hanning() -> VarianceEstimator:
    """Sum the chains' autocovariances under a Tukey-Hanning window five autocorrelation times wide.

    It suits the waste-free move with any kernel, reversible or not.

    Reference: Dau and Chopin, "Waste-free sequential Monte Carlo", section 4.3.
    """
    return ChainVariance("tukey_hanning")


@pytree
class ChainVariance:
    method: str = static()
    num_chains: int = static(default=1)

    def track(self, num_particles: int, num_chains: int) -> Self:
        if num_chains == num_particles:
            raise ValueError(
                f"variance_estimator={self.method}() reads the chains of the waste-free move; "
                "with resample_move use smcjax.estimators.genealogy()."
            )
        return dataclasses.replace(self, num_chains=num_chains)

    def descend(self, ancestors: Array) -> Self:
        return self

    def log_ratio_variance(self, before: Array, after: Array) -> Array:
        return self._variance_of_sum(after - before)

    def mean_variance(self, weights: Array, values: Array) -> Array:
        return self._variance_of_sum(weights * deviations(weights, values))

    def collapsed(self, weights: Array) -> Array:
        return jnp.array(False)

    def _variance_of_sum(self, terms: Array) -> Array:
        # Terms near 1 keep their squares clear of underflow.
        covariances = autocovariances(terms.size * terms.reshape(-1, self.num_chains))
        total = initial_monotone_sum if self.method == "geyer" else tukey_hanning_sum
        # Noise can make either sum negative when the chains are short.
        floor = covariances[0] / jnp.log10(max(terms.size, 10))
        return jnp.maximum(total(covariances), floor) / terms.size


def autocovariances(chains: Array) -> Array:
    """gamma_q for q < P, pooled over the columns of a centred (P, M) array, with divisor M P."""
    length = len(chains)
    padded = 1 << (2 * length - 1).bit_length()
    power = jnp.mean(jnp.abs(jnp.fft.rfft(chains.T, padded)) ** 2, axis=0)
    return jnp.fft.irfft(power, padded)[:length] / length


def initial_monotone_sum(covariances: Array) -> Array:
    """Sum over all lags, with gamma_2k + gamma_2k+1 made decreasing and cut off at zero."""
    pairs = jnp.pad(covariances, (0, covariances.size % 2)).reshape(-1, 2).sum(axis=1)
    return 2 * jnp.sum(jnp.maximum(jax.lax.cummin(pairs), 0)) - covariances[0]


def tukey_hanning_sum(covariances: Array) -> Array:
    """Sum over all lags, with weights (1 + cos(pi q / b)) / 2 up to a bandwidth b."""
    lags = jnp.arange(covariances.size)
    times = 2 * jnp.cumsum(jnp.abs(covariances)) / covariances[0] - 1
    wide_enough = lags >= _WINDOW_IN_AUTOCORRELATION_TIMES * times
    bandwidth = jnp.min(lags, where=wide_enough, initial=covariances.size)
    window = (1 + jnp.cos(jnp.pi * jnp.minimum(lags / bandwidth, 1))) / 2
    return 2 * jnp.sum(window * covariances) - covariances[0]
