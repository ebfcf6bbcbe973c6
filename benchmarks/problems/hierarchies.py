"""Normal hierarchies, whose cross-validation is known by quadrature over the two scales."""

from typing import NamedTuple, Self

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import smcjax

_SLOPE_SCALE = 10.0
_LOG_SPREADS, _LOG_NOISES = np.linspace(-9, 2, 160)[:, None], np.linspace(-2, 2, 200)


class Hierarchy(NamedTuple):
    """y ~ N(x b + effect[group], noise), with the priors of the radon model. x begins with ones."""

    group: np.ndarray
    x: np.ndarray
    y: np.ndarray

    @classmethod
    def with_outliers(cls, seed: int, count: int = 10) -> Self:
        """Groups of 1 to 12 rows. One group lies far from the others, and two rows from theirs."""
        rng = np.random.default_rng(seed)
        group = np.repeat(np.arange(count), rng.integers(1, 13, count))
        effects = rng.uniform(0.3, 1.5) * rng.normal(size=count)
        effects[rng.integers(count)] += 4
        y = effects[group] + 0.7 * rng.normal(size=group.size)
        y[rng.choice(y.size, 2, replace=False)] += [3, -5]
        return cls(group, np.ones((y.size, 1)), y)

    def model(self, centred: bool) -> smcjax.Model:
        return smcjax.from_numpyro(_model, *self, int(self.group.max()) + 1, centred)

    def exact(self, labels: np.ndarray) -> np.ndarray:
        """log p(fold | the rest), for each label in order."""
        whole = np.sum([self._share(self.group == x) for x in np.unique(self.group)], axis=0)

        def without(fold: np.ndarray) -> float:
            changed = (self.group == own for own in np.unique(self.group[fold]))
            return _log_evidence(
                whole + sum(self._share(x & ~fold) - self._share(x) for x in changed)
            )

        return _log_evidence(whole) - np.array([without(labels == x) for x in np.unique(labels)])

    def _share(self, rows: np.ndarray) -> np.ndarray:
        """[x y]' C^-1 [x y] for rows of one group, with log |2 pi C| added to the last entry."""
        both, count = np.column_stack([self.x, self.y])[rows], rows.sum()
        between, within = np.exp(2 * _LOG_SPREADS), np.exp(2 * _LOG_NOISES)
        shrunk = (between / (within + count * between))[..., None, None]
        squares = both.T @ both - shrunk * np.outer(both.sum(axis=0), both.sum(axis=0))
        squares /= within[:, None, None]
        squares[..., -1, -1] += count * np.log(2 * np.pi * within) + np.log1p(
            count * between / within
        )
        return squares


def _log_evidence(squares: np.ndarray) -> float:
    """Up to a constant."""
    pull, size = squares[..., :-1, -1:], squares.shape[-1] - 1
    precision = squares[..., :-1, :-1] + np.eye(size) / _SLOPE_SCALE**2
    explained = (pull.mT @ np.linalg.solve(precision, pull))[..., 0, 0]
    total = (explained - squares[..., -1, -1] - np.linalg.slogdet(precision)[1]) / 2
    priors = (stats.halfnorm.logpdf(np.exp(x)) + x for x in (_LOG_SPREADS, _LOG_NOISES))
    return float(special.logsumexp(total + sum(priors)))


def _model(group: np.ndarray, x: np.ndarray, y: np.ndarray, count: int, centred: bool) -> None:
    slopes = numpyro.sample("slopes", dist.Normal(0.0, _SLOPE_SCALE).expand([x.shape[1]]))
    spread, noise = (numpyro.sample(name, dist.HalfNormal()) for name in ("spread", "noise"))
    with numpyro.plate("groups", count):
        if centred:
            effects = numpyro.sample("effects", dist.Normal(slopes[0], spread))
        else:
            effects = slopes[0] + spread * numpyro.sample("effects", dist.Normal())
    numpyro.sample("y", dist.Normal(effects[group] + x[:, 1:] @ slopes[1:], noise), obs=y)
