"""Maps that straighten a posterior with no knowledge of its model. Points are columns.

`straighten` and its inverse `bend` both also give log |d bent / d straight|, the log volume.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..backend import computed_once, select
from ..core import weighted_mean

_MIN_FUNNEL = 1.5  # the rise in log density over a standard deviation of a funnel's axis
_MAX_FLARE, _MAX_LOG_WIDTH = 1.5, 12.0  # the first is over such a standard deviation
_MAX_SMEAR = 0.5  # undoing a true funnel brings most points closer together
_ITERATIONS = 5
# Warping a margin would bend a thin ridge, so it is kept for coordinates whose variance is within
# this factor of their variance given the others.
_MAX_INFLATION = 6.0
_MAX_SKEW, _MIN_TAIL = 0.8, 0.55


class Funnel(NamedTuple):
    """One coordinate, the axis, sets the log scale of the others about their regression on it."""

    axis: Array  # a column with a single 1
    centre: Array
    loadings: Array
    flare: Array  # the slope of the log scale

    @classmethod
    def none(cls, dimension: int) -> Self:
        """The identity."""
        zeros = jnp.zeros((dimension, 1))
        return cls(zeros, zeros, zeros, jnp.zeros(()))

    @classmethod
    def fitted(cls, values: Array, heights: Array, weights: Array) -> Self:
        """Along a funnel's axis, the log density rises by as much as the log volume falls."""
        centre, scale, standard = _standardised(values, weights)
        rises = weighted_mean(weights, standard * (heights - weighted_mean(weights, heights)))
        index, dimension = jnp.argmax(jnp.nan_to_num(jnp.abs(rises))), len(values)
        loadings = (
            scale * weighted_mean(weights, standard * standard[index])[:, None] / scale[index]
        )
        flare = jnp.clip(-rises[index] / max(dimension - 1, 1), -_MAX_FLARE, _MAX_FLARE)
        axis = (jnp.arange(dimension)[:, None] == index).astype(float)
        funnel = cls(axis, centre, jnp.where(axis > 0, 1, loadings), flare / scale[index, 0])
        rest, log_width = funnel._split(values)
        before, after = (weighted_mean(weights, x**2) for x in (rest, rest * jnp.exp(-log_width)))
        narrows = jnp.sum(jnp.log(after / before), where=axis[:, 0] == 0) < 0
        # A few chains far out on a ridge can pass for a funnel's mouth, which would bend the bulk.
        smears = jnp.max(_log_stretches(values, funnel.straighten(values)[0], weights)) > _MAX_SMEAR
        usable = narrows & ~smears & (jnp.abs(rises[index]) > _MIN_FUNNEL)
        return select(usable, funnel, cls.none(dimension))

    def straighten(self, values: Array) -> tuple[Array, Array]:
        rest, log_width = self._split(values)
        return values + rest * jnp.expm1(-log_width), (len(values) - 1) * log_width

    def bend(self, values: Array) -> tuple[Array, Array]:
        rest, log_width = self._split(values)
        return values + rest * jnp.expm1(log_width), (len(values) - 1) * log_width

    def _split(self, values: Array) -> tuple[Array, Array]:
        along = jnp.sum(self.axis * (values - self.centre), axis=0)
        log_width = jnp.clip(self.flare * along, -_MAX_LOG_WIDTH, _MAX_LOG_WIDTH)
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
        zeros = jnp.zeros((dimension, 1))
        return cls(zeros, zeros, zeros, zeros + 1)

    @classmethod
    def fitted(cls, values: Array, scores: Array, weights: Array) -> Self:
        """Bring the skewness and the kurtosis of each row toward a normal's."""
        centre, scale, standard = _standardised(values, weights)
        inflation = scale**2 * weighted_mean(weights, scores**2)[:, None]
        bent = jnp.arcsinh(standard)

        def improve(_: Array, shape: tuple[Array, Array]) -> tuple[Array, Array]:
            skew, tail = shape
            grown = jnp.exp(tail * bent - skew)
            white = _standardised(grown - 1 / grown, weights)[2]
            third, fourth = (weighted_mean(weights, white**n)[:, None] for n in (3, 4))
            skew = jnp.clip(skew + jnp.clip(third / 2, -0.3, 0.3), -_MAX_SKEW, _MAX_SKEW)
            return skew, jnp.clip(tail * ((3 + third**2) / fourth) ** 0.4, _MIN_TAIL, 1)

        none = cls.none(len(values))
        skew, tail = jax.lax.fori_loop(0, _ITERATIONS, improve, (none.skew, none.tail))
        usable = (inflation < _MAX_INFLATION) & (inflation > 0.5) & jnp.isfinite(skew + tail)
        return select(usable, cls(centre, scale, skew, tail), none)

    def straighten(self, values: Array) -> tuple[Array, Array]:
        straight, log_slope = self._mapped(values, self.tail, -self.skew)
        return straight, -log_slope

    def bend(self, values: Array) -> tuple[Array, Array]:
        return self._mapped(values, 1 / self.tail, self.skew / self.tail)

    def _mapped(self, values: Array, power: Array, shift: Array) -> tuple[Array, Array]:
        """sinh(power arcsinh(x) + shift) in standard units, and the log of its slopes' product."""
        used = self.scale > 0
        standard = jnp.clip((values - self.centre) / jnp.where(used, self.scale, 1), -1e9, 1e9)
        mapped, log_slopes = _sinh_arcsinh(standard, power, shift)
        mapped = self.centre + self.scale * mapped
        return jnp.where(used, mapped, values), jnp.sum(jnp.where(used, log_slopes, 0), axis=0)


@jax.custom_jvp
def _sinh_arcsinh(values: Array, power: Array, shift: Array) -> tuple[Array, Array]:
    """The map, and the log of its slope."""
    sinh, cosh, inverse_root = _hyperbolic(values, power, shift)
    return sinh, jnp.log(power * cosh * inverse_root)


@_sinh_arcsinh.defjvp
def _(inputs: tuple[Array, ...], changes: tuple[Array, ...]) -> Any:
    """In the values alone, with far fewer operations than JAX would derive."""
    (values, power, _), change = inputs, changes[0]
    sinh, cosh, inverse_root = _hyperbolic(*inputs)
    slope = power * cosh * inverse_root
    bend = (power * sinh / cosh - values * inverse_root) * inverse_root
    return (sinh, jnp.log(slope)), (slope * change, bend * change)


def _hyperbolic(values: Array, power: Array, shift: Array) -> tuple[Array, Array, Array]:
    root, sign = jnp.sqrt(1 + values**2), jnp.where(values < 0, -1, 1)
    grown = computed_once(jnp.exp(power * sign * jnp.log(root + sign * values) + shift))
    return (grown - 1 / grown) / 2, (grown + 1 / grown) / 2, 1 / root


def _log_stretches(before: Array, after: Array, weights: Array) -> Array:
    """The log of the factor by which a map usually parts two points, in each coordinate."""
    logs = jnp.log(jnp.abs((after - after[:, ::-1]) / (before - before[:, ::-1])))
    return weighted_mean(weights * weights[::-1], jnp.where(jnp.isfinite(logs), logs, 0))


def _standardised(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    centre = weighted_mean(weights, values)[:, None]
    scale = jnp.sqrt(weighted_mean(weights, (values - centre) ** 2))[:, None]
    return centre, scale, (values - centre) / scale
