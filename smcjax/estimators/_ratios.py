"""The ratio of the evidences with some observations and without them.

Each estimator takes the log ratio of the two posteriors at draws, by [block, draw], where blocks
are independent. An error comes back as each block's deviation: the standard error of their mean is
that of the estimate, and those of several estimates from the same blocks can be added.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

_GRID_SIZE = 40
_PRIOR_SHAPE, _PRIOR_SIZE = 0.5, 10


class Ratio(NamedTuple):
    """A log ratio, with the deviations of the blocks of each sample that it rests on."""

    value: float
    deviations: tuple[np.ndarray, ...]
    reliability: float  # the Pareto shape of the weights, or the overlap of the two samples


def standard_error(deviations: np.ndarray) -> float:
    """That of the mean of independent blocks."""
    return float(np.std(deviations, ddof=1)) / math.sqrt(len(deviations))


def by_smoothed_weights(terms: np.ndarray) -> Ratio:
    """log p(y | the rest), from the posterior given all: the weights are 1 / p(y | parameters).

    Reference: Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance sampling".
    """
    lowest = float(terms.min())
    raw = np.exp(lowest - terms.ravel().astype(float))
    size = math.ceil(min(raw.size / 5, 3 * math.sqrt(raw.size)))
    top = np.argpartition(raw, -size - 1)[-size - 1 :]
    top = top[np.argsort(raw[top])]
    shape, scale = _pareto_fit(raw[top[1:]] - raw[top[0]])
    weights = raw.copy()
    if np.isfinite(shape):
        quantiles = special.boxcox(size / (size - 0.5 - np.arange(size)), shape)
        weights[top[1:]] = np.minimum(raw[top[0]] + scale * quantiles, 1)
    gains = np.divide(weights, raw, out=np.ones(raw.size), where=raw > 0)
    deviations = 1 - weights.reshape(terms.shape).mean(axis=1) / weights.mean()
    return Ratio(lowest + math.log(gains.sum() / weights.sum()), (deviations,), shape)


def _pareto_fit(excess: np.ndarray) -> tuple[float, float]:
    """The shape and the scale, by Zhang and Stephens' posterior mean over a grid. It is sorted."""
    count, quartile = excess.size, excess[excess.size // 4]
    if quartile <= 0:  # ties: the weights take few values, or one draw dwarfs the rest
        return (-np.inf if np.sum(excess == excess[-1]) > 10 else np.inf), 0.0
    spacing = 1 - np.sqrt(_GRID_SIZE / (np.arange(_GRID_SIZE) + 0.5))
    rates = 1 / excess[-1] + spacing / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = special.softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = float(np.log1p(-rate * excess).mean())
    return (count * shape + _PRIOR_SIZE * _PRIOR_SHAPE) / (count + _PRIOR_SIZE), -shape / rate


def by_bridge(upper: np.ndarray, lower: np.ndarray) -> Ratio:
    """log(Z with the observations / Z without), from a sample of each posterior.

    Reference: Meng and Wong, "Simulating ratios of normalizing constants via a simple identity".
    """
    middle = float(np.nan_to_num(np.median(upper)))
    above, below = (np.clip(x.astype(float) - middle, -1e4, 1e4) for x in (upper, lower))

    def shares(cap: float) -> tuple[np.ndarray, np.ndarray]:
        return special.expit(cap - above).mean(axis=1), special.expit(below - cap).mean(axis=1)

    def imbalance(cap: float) -> float:
        first, second = shares(cap)
        return float(first.mean() - second.mean())

    cap = optimize.brentq(imbalance, -2e4, 2e4, xtol=1e-5)
    first, second = shares(cap)
    if not (overlap := 2 * float(min(first.mean(), second.mean()))):
        return Ratio(np.nan, (0 * first, 0 * second), 0.0)
    return Ratio(middle + cap, (1 - first / first.mean(), second / second.mean() - 1), overlap)
