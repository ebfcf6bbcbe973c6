"""Maps that straighten a posterior with no knowledge of its model. Points are columns.

`straighten` and its inverse `bend` both also give log |d bent / d straight|, the log volume. `bend`
also gives its `PullBack`, which is written out so that it needs no compiling.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

from jax import Array
from jax.typing import ArrayLike

from .._backend import arcsinh, fori_loop, select, sinh_and_cosh, xp
from .._core import average, weighted_mean

_MIN_FUNNEL = 1.5  # the rise in log density over a standard deviation of a funnel's axis
_MAX_FLARE, _MAX_LOG_WIDTH = 1.5, 12.0  # the first is over such a standard deviation
_MAX_SMEAR = 0.5  # undoing a true funnel brings most points closer together
_ITERATIONS = 5
# Warping a margin would bend a thin ridge, so it is kept for coordinates whose variance is within
# this factor of their variance given the others.
_MAX_INFLATION = 6.0
_MAX_SKEW, _MIN_TAIL = 0.8, 0.55


# From the gradient of a log density of bent points to that of straight ones, given the power to
# which the volume is to count.
PullBack = Callable[[Array, ArrayLike], Array]


class Funnel(NamedTuple):
    """One coordinate, the axis, sets the log scale of the others about their regression on it."""

    axis: Array  # a column with a single 1
    centre: Array
    loadings: Array
    flare: Array  # the slope of the log scale

    @classmethod
    def none(cls, dimension: int) -> Self:
        """The identity."""
        zeros = xp.zeros((dimension, 1))
        return cls(zeros, zeros, zeros, xp.zeros(()))

    @property
    def is_identity(self) -> Array:
        return self.flare == 0

    @classmethod
    def fitted(cls, values: Array, heights: Array, weights: Array) -> Self:
        """Along a funnel's axis, the log density rises by as much as the log volume falls."""
        centre, scale, standard = _standardised(values, weights)
        rises = weighted_mean(weights, standard * (heights - weighted_mean(weights, heights)))
        index, dimension = xp.argmax(xp.nan_to_num(xp.abs(rises))), len(values)
        loadings = (
            scale * weighted_mean(weights, standard * standard[index])[:, None] / scale[index]
        )
        flare = xp.clip(-rises[index] / max(dimension - 1, 1), -_MAX_FLARE, _MAX_FLARE)
        axis = xp.asarray(xp.arange(dimension)[:, None] == index, float)
        funnel = cls(axis, centre, xp.where(axis > 0, 1, loadings), flare / scale[index, 0])
        rest, log_width = funnel._split(values)
        before, after = (weighted_mean(weights, x**2) for x in (rest, rest * xp.exp(-log_width)))
        narrows = xp.sum(xp.log(after / before), where=axis[:, 0] == 0) < 0
        # A few chains far out on a ridge can pass for a funnel's mouth, which would bend the bulk.
        smears = xp.max(_log_stretches(values, funnel.straighten(values)[0], weights)) > _MAX_SMEAR
        usable = narrows & ~smears & (xp.abs(rises[index]) > _MIN_FUNNEL)
        return select(usable, funnel, cls.none(dimension))

    def straighten(self, values: Array) -> tuple[Array, Array]:
        rest, log_width = self._split(values)
        return values + rest * xp.expm1(-log_width), (len(values) - 1) * log_width

    def bend(self, values: Array) -> tuple[Array, Array, PullBack]:
        (rest, log_width), others = self._split(values), len(values) - 1
        growth = xp.expm1(log_width)

        def pull_back(gradient: Array, power: ArrayLike) -> Array:
            widening = (1 + growth) * xp.sum(gradient * rest, axis=0) + power * others
            widening = xp.where(abs(log_width) < _MAX_LOG_WIDTH, self.flare * widening, 0)
            along = widening - growth * xp.sum(self.loadings * gradient, axis=0)
            return gradient * (1 + growth) + self.axis * along

        return values + rest * growth, others * log_width, pull_back

    def _split(self, values: Array) -> tuple[Array, Array]:
        along = xp.sum(self.axis * (values - self.centre), axis=0)
        log_width = xp.clip(self.flare * along, -_MAX_LOG_WIDTH, _MAX_LOG_WIDTH)
        return values - self.centre - self.loadings * along, log_width


class MarginWarp(NamedTuple):
    """Jones and Pewsey's sinh-arcsinh map of each coordinate. With a scale of 0 there is none."""

    centre: Array
    scale: Array
    skew: Array
    tail: Array

    @classmethod
    def none(cls, dimension: int) -> Self:
        """The identity."""
        zeros = xp.zeros((dimension, 1))
        return cls(zeros, zeros, zeros, zeros + 1)

    @property
    def is_identity(self) -> Array:
        return ~self.scale.any()

    @classmethod
    def fitted(cls, values: Array, scores: Array, weights: Array) -> Self:
        """Bring the skewness and the kurtosis of each row toward a normal's."""
        centre, scale, standard = _standardised(values, weights)
        inflation = scale**2 * weighted_mean(weights, scores**2)[:, None]
        bent = xp.arcsinh(standard)

        def improve(_: Array, shape: tuple[Array, Array]) -> tuple[Array, Array]:
            skew, tail = shape
            white = _standardised(xp.sinh(tail * bent - skew), weights)[2]
            third, fourth = (average(weights, white**2 * x)[:, None] for x in (white, white**2))
            skew = xp.clip(skew + xp.clip(third / 2, -0.3, 0.3), -_MAX_SKEW, _MAX_SKEW)
            return skew, xp.clip(tail * ((3 + third**2) / fourth) ** 0.4, _MIN_TAIL, 1)

        none = cls.none(len(values))
        skew, tail = fori_loop(0, _ITERATIONS, improve, (none.skew, none.tail))
        usable = (inflation < _MAX_INFLATION) & (inflation > 0.5) & xp.isfinite(skew + tail)
        return select(usable, cls(centre, scale, skew, tail), none)

    def straighten(self, values: Array) -> tuple[Array, Array]:
        straight, log_slope, _ = self._mapped(values, self.tail, -self.skew)
        return straight, -log_slope

    def bend(self, values: Array) -> tuple[Array, Array, PullBack]:
        return self._mapped(values, 1 / self.tail, self.skew / self.tail)

    def _mapped(self, values: Array, power: Array, shift: Array) -> tuple[Array, Array, PullBack]:
        """sinh(power arcsinh(x) + shift) in standard units. A row without a map has x = 0."""
        used = self.scale > 0
        unit = xp.where(used, 1 / xp.where(used, self.scale, 1), 0)
        standard = xp.clip((values - self.centre) * unit, -1e9, 1e9)
        angle, inverse_root = power * arcsinh(standard) + shift, 1 / xp.sqrt(1 + standard**2)
        sinh, cosh = sinh_and_cosh(angle)
        slopes = power * cosh * inverse_root

        def pull_back(gradient: Array, weight: ArrayLike) -> Array:
            curvature = (power * sinh / cosh - standard * inverse_root) * inverse_root
            return gradient * slopes + weight * unit * curvature

        mapped = xp.where(used, self.centre + self.scale * sinh, values)
        return mapped, xp.sum(xp.log(slopes), axis=0), pull_back


def _log_stretches(before: Array, after: Array, weights: Array) -> Array:
    """The log of the factor by which a map usually parts two points, in each coordinate."""
    logs = xp.log(xp.abs((after - after[:, ::-1]) / (before - before[:, ::-1])))
    return weighted_mean(weights * weights[::-1], xp.where(xp.isfinite(logs), logs, 0))


def _standardised(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    centre = weighted_mean(weights, values)[:, None]
    scale = xp.sqrt(weighted_mean(weights, (values - centre) ** 2))[:, None]
    return centre, scale, (values - centre) / scale
