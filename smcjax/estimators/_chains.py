"""M-chain estimators: read a waste-free population as M stationary Markov chains."""

from dataclasses import replace
from typing import Self

from jax import Array

from .._backend import UNSHARDED, Shards, pytree, static, xp
from .._core import autocovariance, deviations
from ._protocol import VarianceEstimator


def geyer() -> VarianceEstimator:
    """Sum the chains' autocovariances by Geyer's initial monotone sequence.

    It needs a reversible kernel, as random walk, MALA and HMC are, and is the default for the
    waste-free move.

    Reference: Dau and Chopin, "Waste-free sequential Monte Carlo", section 4.3.
    """
    return ChainVariance("geyer")


def tukey_hanning() -> VarianceEstimator:
    """Sum the chains' autocovariances under a Tukey-Hanning window.

    The window spans five autocorrelation times, or N / 100 lags if that is more. It suits
    the waste-free move with any kernel, reversible or not.

    Reference: Dau and Chopin, "Waste-free sequential Monte Carlo", section 4.3.
    """
    return ChainVariance("tukey_hanning")


@pytree
class ChainVariance:
    method: str = static()
    num_chains: int = static(default=1)
    shards: Shards = static(default=UNSHARDED)

    def track(self, num_particles: int, num_chains: int, shards: Shards) -> Self:
        if num_chains == num_particles:
            raise ValueError(
                f"variance_estimator={self.method}() reads the chains of the waste-free move; "
                "with resample_move use smcjax.estimators.genealogy()."
            )
        return replace(self, num_chains=num_chains, shards=shards)

    def descend(self, ancestors: Array) -> Self:
        return self

    def log_ratio_variance(self, before: Array, after: Array) -> Array:
        return self._variance_of_sum(after - before)

    def mean_variance(self, weights: Array, values: Array) -> Array:
        return self._variance_of_sum(weights * deviations(weights, values))

    def collapsed(self, weights: Array) -> Array:
        return xp.array(False)

    def _variance_of_sum(self, terms: Array) -> Array:
        """The chains are independent, so each device sends only the variance of its own sum."""
        return xp.sum(self.shards.each(lambda own: (None, self._of_one_device(own)), terms)[1])

    def _of_one_device(self, terms: Array) -> Array:
        num_chains = self.num_chains // self.shards.count
        # Terms near 1 keep their squares clear of underflow.
        covariances = autocovariance.autocovariances(terms.size * terms.reshape(-1, num_chains))
        if self.method == "geyer":
            total = autocovariance.initial_monotone_sum(covariances)
        else:
            total = autocovariance.tukey_hanning_sum(covariances, self.num_chains)
        # Noise can make either sum negative when the chains are short.
        floor = covariances[0] / xp.log10(max(terms.size, 10))
        return xp.maximum(total, floor) / terms.size
