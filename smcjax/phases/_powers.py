"""How far an importance sample can be tempered."""

from jax import Array

from .._backend import select, xp
from .._core import find_root
from ._importance_sample import ImportanceSample, Weights

_HEAVIEST = (
    6.0  # the weight of a high point, over that of each in an even sample of the wanted size
)


def tempered(sample: ImportanceSample, power: Array) -> Weights:
    """For the prior times the likelihood to this power."""
    return sample.estimate(sample.particles.log_likelihood, power)


def next_power(sample: ImportanceSample, power: Array, ess: int) -> Array:
    """The highest, up to 1, at which the sample keeps this ESS, or the same if it has less."""

    def shortfall(log_step: Array) -> Array:
        return xp.log(ess / _trimmed_ess(sample, power + xp.exp(log_step), ess))

    least, most = xp.log(xp.maximum(1e-4 * power, 1e-37)), xp.log1p(1e-3 - power)
    log_step = find_root(shortfall, xp.minimum(least, most), most, least + 8, 1e-2)
    arrives = tempered(sample, xp.ones(())).ess >= ess
    stays = ~(shortfall(least) < 0)
    return xp.where(arrives, 1, select(stays, power, xp.minimum(power + xp.exp(log_step), 1)))


def _trimmed_ess(sample: ImportanceSample, power: Array, wanted: int) -> Array:
    """With a cap on the weights of points whose likelihood is above the mean.

    Such points show where the mass is going. Under heavy tails every batch has a few, and to wait
    until they weighed little would stall the tempering.
    """
    weights, heights = tempered(sample, power).weights, sample.particles.log_likelihood
    high = heights > xp.sum(weights * heights, where=weights > 0)
    for _ in range(2):  # the cap lowers the sum of which it is a share
        most = _HEAVIEST / wanted * xp.sum(weights)
        weights = xp.where(high, xp.minimum(weights, most), weights)
    return sample.ess(weights)
