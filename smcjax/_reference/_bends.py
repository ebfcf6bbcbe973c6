"""A small normalising flow that straightens funnels and curved ridges. Points are columns.

It is fitted by regressions, which need no training. Unlike a mixture, it follows a funnel or a
ridge beyond the points that it has seen.
"""

from typing import NamedTuple, Self

import jax
from jax import Array

from .._backend import (
    at,
    cholesky,
    fori_loop,
    inverse_factor,
    map_in_turn,
    product,
    pytree,
    scan,
    select,
    traced_once,
    xp,
)
from .._core import accurate_mean, effective_sample_size

_REACH = 6.0  # in standard deviations, beyond which a map stays as it is there
_MAX_FLARE = 1.5  # the change in a log scale over one of them
_ITERATIONS = 4
_PENALTY = 2.0  # the multiple of what noise would gain that a set of coefficients must gain
_JITTER = 1e-5


class Flare(NamedTuple):
    """One coordinate, the axis, sets the log scales of the others about their regression on it."""

    axis: Array
    slopes: Array  # (dimension, 2): the intercept too
    flares: Array  # (dimension, 1)

    @classmethod
    def fitted(cls, values: Array, weights: Array, size: Array) -> Self:
        """Alternate Newton steps for the flares with weighted regressions."""
        apart = 1 - xp.eye(len(values))
        scores, steps = _flare_steps(values, xp.clip(values, -_REACH, _REACH), weights, apart)
        gains = xp.nan_to_num(xp.sum(scores * steps, axis=0))
        axis = xp.argmax(gains).astype(xp.int32)
        none = cls(axis, xp.zeros((len(values), 2)), xp.zeros((len(values), 1)))
        others, along = apart[:, axis, None], none._along(values)

        def improve(index: Array, old: Self) -> Self:
            residuals = (values - old._trend(along)) * xp.exp(-old.flares * along)
            step = _flare_steps(residuals, along[None], weights, others)[1]
            flares = xp.clip(old.flares + (index > 0) * step, -_MAX_FLARE, _MAX_FLARE)
            pulls = weights * xp.exp(-2 * flares * along)
            pulls = pulls / xp.sum(pulls, axis=1, keepdims=True)
            middle, level = (xp.sum(pulls * x, axis=1, keepdims=True) for x in (along, values))
            offsets = along - middle
            slope = xp.sum(pulls * offsets * values, 1) / xp.sum(pulls * offsets**2, 1)
            slopes = xp.hstack([level - slope[:, None] * middle, slope[:, None]])
            return cls(axis, others * slopes, flares)

        flare = fori_loop(0, 1 + _ITERATIONS, improve, none)
        return select(size * gains[axis] > _PENALTY * (len(values) + 5), flare, none)

    def scaled(self, values: Array, sign: int) -> tuple[Array, Array]:
        """Open the funnel, or with the sign -1 undo it. Also gives the log of the Jacobian."""
        along = self._along(values)
        log_scales, trend = sign * self.flares * along, self._trend(along)
        return trend + (values - trend) * xp.exp(log_scales), xp.sum(log_scales, axis=0)

    def _along(self, values: Array) -> Array:
        return xp.clip(values[self.axis], -_REACH, _REACH)

    def _trend(self, along: Array) -> Array:
        return self.slopes[:, :1] + self.slopes[:, 1:] * along


class Curves(NamedTuple):
    """Each coordinate is shifted by the squares of those before it, in an order that is learned."""

    order: Array
    shifts: Array  # (dimension, dimension)

    @classmethod
    def fitted(cls, values: Array, weights: Array, size: Array) -> Self:
        """One Cholesky factor holds the regression of each on its forerunners and their squares."""
        dimension = len(values)
        features = xp.stack([values, _squares(values)], axis=1).reshape(2 * dimension, -1)
        covariance = _covariance(features - product(features, weights)[:, None], weights)
        order = _order(_inverse(covariance))
        rows = (2 * order[:, None] + xp.arange(2)).ravel()
        root, plain = _root(covariance[rows][:, rows]), _root(covariance[2 * order][:, 2 * order])
        scales = xp.diag(root)[::2]
        shifts = -inverse_factor(root)[::2, 1::2] * scales[:, None]
        noise = _PENALTY * (xp.arange(dimension) + 3) / size
        gains = (xp.diag(plain) / scales) ** 2 - 1
        shifts = shifts * xp.where(gains > noise, 1 - noise / gains, 0)[:, None]
        places = xp.argsort(order)
        return cls(order, xp.nan_to_num(xp.tril(shifts, -1))[places][:, places])

    def forward(self, values: Array) -> Array:
        return values - product(self.shifts, _squares(values))

    def back(self, straight: Array) -> Array:
        def restore(values: Array, row: Array) -> tuple[Array, None]:
            return at(values)[row].add(product(self.shifts[row], _squares(values))), None

        return scan(restore, straight, self.order)[0]


@pytree
class Bends:
    """A flare and then curves, in standard units."""

    centre: Array  # (dimension, 1)
    scale: Array
    flare: Flare
    curves: Curves

    @classmethod
    def fitted(cls, values: Array, weights: Array) -> Self:
        """The weights sum to 1."""
        centre, size = accurate_mean(weights, values)[:, None], effective_sample_size(weights)
        scale = xp.maximum(xp.sqrt(product((values - centre) ** 2, weights)), 1e-30)[:, None]
        standard = (values - centre) / scale
        flare = Flare.fitted(standard, weights, size)

        def with_curves(flare: Flare) -> tuple[Self, Array]:
            """And the entropy of a normal fit to the straightened points."""
            values, log_slopes = flare.scaled(standard, -1)
            curves = Curves.fitted(values, weights, size)
            straight = curves.forward(values)
            root = _root(_covariance(straight - product(straight, weights)[:, None], weights))
            entropy = xp.sum(xp.log(xp.diag(root))) - product(log_slopes, weights)
            return cls(centre, scale, flare, curves), xp.nan_to_num(entropy, nan=xp.inf)

        # A curve looks like a funnel too, but a flare would spoil it.
        both = jax.tree.map(lambda x: xp.stack([xp.zeros_like(x), x]), flare)
        fits, entropies = map_in_turn(with_curves, both)
        return jax.tree.map(lambda x: x[xp.argmin(entropies)], fits)

    def forward(self, values: Array) -> tuple[Array, Array]:
        """The straightened points, and the log of the map's Jacobian."""
        values, log_slopes = self.flare.scaled((values - self.centre) / self.scale, -1)
        return self.curves.forward(values), log_slopes - xp.sum(xp.log(self.scale))

    def back(self, straight: Array) -> Array:
        """The inverse."""
        return self.centre + self.scale * self.flare.scaled(self.curves.back(straight), 1)[0]


def _squares(values: Array) -> Array:
    return xp.minimum(values**2, _REACH**2)


def _order(precision: Array) -> Array:
    """From the last: each is the one whose square says least about the others that are left."""
    dimension = len(precision) // 2

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        precision, left = carry
        diagonal = xp.diag(precision)
        links = precision[1::2, ::2] ** 2 / (diagonal[1::2, None] * diagonal[::2])
        uses = xp.sum(xp.nan_to_num(links), axis=1, where=left & ~xp.eye(dimension, dtype=bool))
        last = xp.argmin(xp.where(left, uses, xp.inf)).astype(xp.int32)
        for row in (2 * last, 2 * last + 1):
            precision = precision - xp.outer(precision[row], precision[row]) / precision[row, row]
        return (precision, at(left)[last].set(False)), last

    return scan(eliminate, (precision, xp.ones(dimension, bool)), length=dimension)[1][::-1]


def _flare_steps(residuals: Array, axes: Array, weights: Array, free: Array) -> tuple[Array, Array]:
    """For each axis, the slope of a normal's log-likelihood in the flares, and Newton's step."""
    covariance = _covariance(residuals, weights)
    precision = _inverse(covariance)
    scores = free * product((residuals * product(precision, residuals) - 1) * weights, axes.T)
    curvature = xp.eye(len(residuals)) + covariance * precision
    return scores, free * product(_inverse(curvature), scores)


def _covariance(deviations: Array, weights: Array) -> Array:
    return product(deviations * weights, deviations.T)


def _root(matrix: Array) -> Array:
    return cholesky(matrix * (1 + _JITTER * xp.eye(len(matrix))))


@traced_once
def _inverse(matrix: Array) -> Array:
    inverse = inverse_factor(_root(matrix))
    return product(inverse.T, inverse)
