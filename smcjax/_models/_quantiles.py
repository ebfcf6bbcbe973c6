"""The quantiles of one of SciPy's continuous distributions, as a function of their logits.

A probability near 1 has few digits, and many families have no quantile function of their own. So
the far tails come from a table of the density's integral, and such a family's bulk from a table of
its distribution function.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

_BULK = 18.0  # the logits within which a probability keeps half of its digits
_NODES = 8192
_DEEPEST = 650.0  # the log of a tail's length, in its first decay lengths


class _Table(NamedTuple):
    """Increasing logits and their values, with the nodes on the first axis."""

    logits: np.ndarray
    values: np.ndarray

    def at(self, logits: np.ndarray) -> np.ndarray:
        found = np.empty_like(logits)
        for index in np.ndindex(self.values.shape[1:]):
            own = slice(None), *index
            found[own] = np.interp(logits[own], self.logits[own], self.values[own])
        return found


class Quantiles:
    """Of many points, on a first axis."""

    def __init__(self, frozen: Any, middle: np.ndarray, wraps: bool) -> None:
        self._frozen, self._shape = frozen, middle.shape
        self._bounds = (middle - np.pi, middle + np.pi) if wraps else frozen.support()
        family = getattr(frozen, "dist", None)
        self._searches = getattr(type(family), "_ppf", None) is stats.rv_continuous._ppf

    def __call__(self, logits: np.ndarray) -> np.ndarray:
        inner = np.clip(logits, -_BULK, _BULK)
        values = self._bulk.at(inner) if self._searches else self._exact(inner)
        if (far := logits < -_BULK).any():
            values = np.where(far, self._lower.at(-logits), values)
        if (far := logits > _BULK).any():
            values = np.where(far, self._upper.at(logits), values)
        return values

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """The logits of these values."""
        above = getattr(self._frozen, "logsf", None) or self._frozen.logccdf
        with np.errstate(all="ignore"):
            return self._frozen.logcdf(values) - above(values)

    def _exact(self, logits: np.ndarray) -> np.ndarray:
        quantile = getattr(self._frozen, "ppf", None) or self._frozen.icdf
        return quantile(special.expit(logits))

    def _spaced(self, low: float, high: float, count: int) -> np.ndarray:
        return np.multiply.outer(np.linspace(low, high, count), np.ones(self._shape))

    @functools.cached_property
    def _bulk(self) -> _Table:
        """Each table places the nodes of the next."""
        logits = self._spaced(-_BULK, _BULK, 19)
        table = _Table(logits, self._exact(logits))
        for count in (_NODES // 16, _NODES):
            values = table.at(self._spaced(-_BULK, _BULK, count))
            logits = np.clip(special.logit(self._frozen.cdf(values)), -_BULK, _BULK)
            table = _Table(np.fmax.accumulate(logits), values)
        return table

    @functools.cached_property
    def _lower(self) -> "_Tail":
        return _Tail(self._frozen, self(self._spaced(-_BULK, -_BULK, 1)), -1, self._bounds[0])

    @functools.cached_property
    def _upper(self) -> "_Tail":
        return _Tail(self._frozen, self(self._spaced(_BULK, _BULK, 1)), 1, self._bounds[1])


class _Tail:
    """With depth, its values recede exponentially from an edge, or close in so on a bound."""

    @np.errstate(all="ignore")
    def __init__(self, frozen: Any, edge: np.ndarray, sign: int, bound: np.ndarray) -> None:
        self._edge, self._sign, self._bound = edge, sign, bound
        self._length = np.exp(-_BULK - frozen.logpdf(edge))
        depths = np.expm1(np.linspace(0, np.log1p(_DEEPEST), _NODES))
        depths = np.multiply.outer(depths, np.ones(edge.shape[1:]))
        values, log_slopes = self._at_depth(depths)
        heights = frozen.logpdf(values) + log_slopes
        heights = np.where(np.isfinite(heights), heights, -np.inf)
        # Between nodes the integrand is taken to be exponential.
        rise = abs(np.diff(heights, axis=0))
        cells = np.fmax(heights[1:], heights[:-1]) + np.log(special.exprel(-rise))
        cells = np.where(np.isfinite(cells), cells + np.log(np.diff(depths, axis=0)), -np.inf)
        masses = np.logaddexp.accumulate(cells[::-1], axis=0)[::-1]
        logits = np.nan_to_num(_BULK + masses[0] - masses, nan=np.finfo(float).max)
        self._depths = _Table(logits, depths[:-1])

    @np.errstate(all="ignore")
    def at(self, logits: np.ndarray) -> np.ndarray:
        """The values beyond which the tail has these log odds against it."""
        values = self._at_depth(self._depths.at(logits))[0]
        return np.where(np.isfinite(values), values, self._edge)

    def _at_depth(self, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the log of their slope up to a constant."""
        reach, gap = self._length * np.expm1(depths), abs(self._bound - self._edge)
        odds = reach / gap
        near = self._edge + self._sign * reach / (1 + odds)
        far = self._bound - self._sign * gap / (1 + odds)
        return np.where(odds < 1, near, far), depths - 2 * np.log1p(odds)
