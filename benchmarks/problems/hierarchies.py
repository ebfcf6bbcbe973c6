"""Normal hierarchies, whose cross-validation is known by quadrature over the two scales."""

from typing import NamedTuple, Self

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import smcjax

_CENTRE_SCALE = 5.0
_LOG_SPREADS, _LOG_NOISES = np.linspace(-9, 2.5, 240)[:, None], np.linspace(-2.5, 2.5, 240)


def _model(group: np.ndarray, y: np.ndarray, count: int, centred: bool) -> None:
    centre = numpyro.sample("centre", dist.Normal(0.0, _CENTRE_SCALE))
    spread, noise = (numpyro.sample(name, dist.HalfNormal(2.0)) for name in ("spread", "noise"))
    with numpyro.plate("groups", count):
        if centred:
            effects = numpyro.sample("effects", dist.Normal(centre, spread))
        else:
            effects = centre + spread * numpyro.sample("effects", dist.Normal())
    numpyro.sample("y", dist.Normal(effects[group], noise), obs=y)


class Hierarchy(NamedTuple):
    """Each observation's group and value."""

    group: np.ndarray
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
        return cls(group, y)

    def model(self, centred: bool) -> smcjax.Model:
        return smcjax.from_numpyro(_model, *self, int(self.group.max()) + 1, centred)

    def exact(self, labels: np.ndarray) -> np.ndarray:
        """log p(fold | the rest), for each label in order."""
        whole = self._log_evidence(labels == labels)
        return np.array([whole - self._log_evidence(labels != x) for x in np.unique(labels)])

    def _log_evidence(self, kept: np.ndarray) -> float:
        group, y = self.group[kept], self.y[kept]
        between, within = np.exp(2 * _LOG_SPREADS), np.exp(2 * _LOG_NOISES)
        total = sum(stats.halfnorm.logpdf(np.exp(x), scale=2) + x for x in (_LOG_SPREADS, _LOG_NOISES))
        precision, pull = 1 / _CENTRE_SCALE**2, 0.0
        for own in (y[group == x] for x in np.unique(group)):
            variance = between + within / own.size  # of the group's mean, about the centre
            total = total - (own.size - 1) * np.log(2 * np.pi * within) / 2 - np.log(own.size) / 2
            total = total - own.size * own.var() / within / 2
            total = total + stats.norm.logpdf(own.mean(), 0, np.sqrt(variance))
            precision, pull = precision + 1 / variance, pull + own.mean() / variance
        total = total + pull**2 / precision / 2 - np.log(precision * _CENTRE_SCALE**2) / 2
        return float(special.logsumexp(total))
