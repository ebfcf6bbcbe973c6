"""A small normalising flow that straightens funnels and curved ridges. Points are columns.

It is fitted by regressions, which need no training. Unlike a mixture, it follows a funnel or a
ridge beyond the points that it has seen.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..backend import cholesky, inverse_factor, product, pytree, select
from ..core import accurate_mean, effective_sample_size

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
        apart = 1 - jnp.eye(len(values))
        scores, steps = _flare_steps(values, jnp.clip(values, -_REACH, _REACH), weights, apart)
        gains = jnp.nan_to_num(jnp.sum(scores * steps, axis=0))
        axis = jnp.argmax(gains).astype(jnp.int32)
        none = cls(axis, jnp.zeros((len(values), 2)), jnp.zeros((len(values), 1)))
        others, along = apart[:, axis, None], none._along(values)

        def improve(index: Array, old: Self) -> Self:
            residuals = (values - old._trend(along)) * jnp.exp(-old.flares * along)
            step = _flare_steps(residuals, along[None], weights, others)[1]
            flares = jnp.clip(old.flares + (index > 0) * step, -_MAX_FLARE, _MAX_FLARE)
            pulls = weights * jnp.exp(-2 * flares * along)
            pulls /= jnp.sum(pulls, axis=1, keepdims=True)
            middle, level = (jnp.sum(pulls * x, axis=1, keepdims=True) for x in (along, values))
            offsets = along - middle
            slope = jnp.sum(pulls * offsets * values, 1) / jnp.sum(pulls * offsets**2, 1)
            slopes = jnp.hstack([level - slope[:, None] * middle, slope[:, None]])
            return cls(axis, others * slopes, flares)

        flare = jax.lax.fori_loop(0, 1 + _ITERATIONS, improve, none)
        return select(size * gains[axis] > _PENALTY * (len(values) + 5), flare, none)

    def scaled(self, values: Array, sign: int) -> tuple[Array, Array]:
        """Open the funnel, or with the sign -1 undo it. Also gives the log of the Jacobian."""
        along = self._along(values)
        log_scales, trend = sign * self.flares * along, self._trend(along)
        return trend + (values - trend) * jnp.exp(log_scales), jnp.sum(log_scales, axis=0)

    def _along(self, values: Array) -> Array:
        return jnp.clip(values[self.axis], -_REACH, _REACH)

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
        features = jnp.stack([values, _squares(values)], axis=1).reshape(2 * dimension, -1)
        covariance = _covariance(features - product(features, weights)[:, None], weights)
        order = _order(_inverse(covariance))
        rows = (2 * order[:, None] + jnp.arange(2)).ravel()
        root, plain = _root(covariance[rows][:, rows]), _root(covariance[2 * order][:, 2 * order])
        scales = jnp.diag(root)[::2]
        shifts = -inverse_factor(root)[::2, 1::2] * scales[:, None]
        noise = _PENALTY * (jnp.arange(dimension) + 3) / size
        gains = (jnp.diag(plain) / scales) ** 2 - 1
        shifts *= jnp.where(gains > noise, 1 - noise / gains, 0)[:, None]
        places = jnp.argsort(order)
        return cls(order, jnp.nan_to_num(jnp.tril(shifts, -1))[places][:, places])

    def forward(self, values: Array) -> Array:
        return values - product(self.shifts, _squares(values))

    def back(self, straight: Array) -> Array:
        def restore(values: Array, row: Array) -> tuple[Array, None]:
            return values.at[row].add(product(self.shifts[row], _squares(values))), None

        return jax.lax.scan(restore, straight, self.order)[0]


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
        scale = jnp.maximum(jnp.sqrt(product((values - centre) ** 2, weights)), 1e-30)[:, None]
        standard = (values - centre) / scale
        flare = Flare.fitted(standard, weights, size)

        def with_curves(flare: Flare) -> tuple[Self, Array]:
            """And the entropy of a normal fit to the straightened points."""
            values, log_slopes = flare.scaled(standard, -1)
            curves = Curves.fitted(values, weights, size)
            straight = curves.forward(values)
            root = _root(_covariance(straight - product(straight, weights)[:, None], weights))
            entropy = jnp.sum(jnp.log(jnp.diag(root))) - product(log_slopes, weights)
            return cls(centre, scale, flare, curves), jnp.nan_to_num(entropy, nan=jnp.inf)

        # A curve looks like a funnel too, but a flare would spoil it.
        both = jax.tree.map(lambda x: jnp.stack([jnp.zeros_like(x), x]), flare)
        fits, entropies = jax.lax.map(with_curves, both)
        return jax.tree.map(lambda x: x[jnp.argmin(entropies)], fits)

    def forward(self, values: Array) -> tuple[Array, Array]:
        """The straightened points, and the log of the map's Jacobian."""
        values, log_slopes = self.flare.scaled((values - self.centre) / self.scale, -1)
        return self.curves.forward(values), log_slopes - jnp.sum(jnp.log(self.scale))

    def back(self, straight: Array) -> Array:
        """The inverse."""
        return self.centre + self.scale * self.flare.scaled(self.curves.back(straight), 1)[0]


def _squares(values: Array) -> Array:
    return jnp.minimum(values**2, _REACH**2)


def _order(precision: Array) -> Array:
    """From the last: each is the one whose square says least about the others that are left."""
    dimension = len(precision) // 2

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        precision, left = carry
        diagonal = jnp.diag(precision)
        links = precision[1::2, ::2] ** 2 / (diagonal[1::2, None] * diagonal[::2])
        uses = jnp.sum(jnp.nan_to_num(links), axis=1, where=left & ~jnp.eye(dimension, dtype=bool))
        last = jnp.argmin(jnp.where(left, uses, jnp.inf)).astype(jnp.int32)
        for row in (2 * last, 2 * last + 1):
            precision -= jnp.outer(precision[row], precision[row]) / precision[row, row]
        return (precision, left.at[last].set(False)), last

    return jax.lax.scan(eliminate, (precision, jnp.ones(dimension, bool)), length=dimension)[1][
        ::-1
    ]


def _flare_steps(residuals: Array, axes: Array, weights: Array, free: Array) -> tuple[Array, Array]:
    """For each axis, the slope of a normal's log-likelihood in the flares, and Newton's step."""
    covariance = _covariance(residuals, weights)
    precision = _inverse(covariance)
    scores = free * product((residuals * product(precision, residuals) - 1) * weights, axes.T)
    curvature = jnp.eye(len(residuals)) + covariance * precision
    return scores, free * product(_inverse(curvature), scores)


def _covariance(deviations: Array, weights: Array) -> Array:
    return product(deviations * weights, deviations.T)


def _root(matrix: Array) -> Array:
    return cholesky(matrix * (1 + _JITTER * jnp.eye(len(matrix))))


@jax.jit
def _inverse(matrix: Array) -> Array:
    inverse = inverse_factor(_root(matrix))
    return product(inverse.T, inverse)
