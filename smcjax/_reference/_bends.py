"""A small normalising flow that straightens funnels and curved ridges. Points are columns.

It is fitted by regressions, which need no training. Unlike a mixture, it follows a funnel or a
ridge beyond the points that it has seen.
"""

from typing import NamedTuple, Self

import jax
from jax import Array

from .._backend import at, inverse_factor, map_in_turn, product, pytree, scan, xp
from .._core import effective_sample_size
from ._fit_to_points import precision_of, root_of, second_moments
from ._funnel import PENALTY, REACH, Funnel
from ._maps import Bent, Chain, Units


class Curves(NamedTuple):
    """Each coordinate is shifted by the squares of those before it, in an order that is learned."""

    order: Array
    shifts: Array  # (dimension, dimension)

    @classmethod
    def fitted(cls, values: Array, weights: Array, size: Array) -> Self:
        """One Cholesky factor holds the regression of each on its forerunners and their squares."""
        dimension = len(values)
        features = xp.stack([values, _squares(values)], axis=1).reshape(2 * dimension, -1)
        covariance = _covariance(features, weights)
        order = _order(precision_of(covariance))
        rows = (2 * order[:, None] + xp.arange(2)).ravel()
        root, plain = (root_of(covariance[x][:, x]) for x in (rows, 2 * order))
        scales = xp.diag(root)[::2]
        shifts = -inverse_factor(root)[::2, 1::2] * scales[:, None]
        noise = PENALTY * (xp.arange(dimension) + 3) / size
        gains = (xp.diag(plain) / scales) ** 2 - 1
        shifts = shifts * xp.where(gains > noise, 1 - noise / gains, 0)[:, None]
        places = xp.argsort(order)
        return cls(order, xp.nan_to_num(xp.tril(shifts, -1))[places][:, places])

    def straighten(self, values: Array) -> tuple[Array, Array]:
        return values - product(self.shifts, _squares(values)), xp.zeros(())

    def bend(self, values: Array) -> Bent:
        def restore(values: Array, row: Array) -> tuple[Array, None]:
            return at(values)[row].add(product(self.shifts[row], _squares(values))), None

        return Bent(scan(restore, values, self.order)[0], xp.zeros(()))


@pytree
class Bends:
    """A funnel and then curves, in standard units."""

    centre: Array  # (dimension, 1)
    scale: Array
    funnel: Funnel
    curves: Curves

    @classmethod
    def fitted(cls, values: Array, weights: Array) -> Self:
        """The weights sum to 1."""
        units, size = Units.fitted(values, weights), effective_sample_size(weights)
        standard = units.straighten(values)[0]

        def with_curves(funnel: Funnel) -> tuple[Self, Array]:
            """And the entropy of a normal fit to the straightened points."""
            values, log_volume = funnel.straighten(standard)
            curves = Curves.fitted(values, weights, size)
            root = root_of(_covariance(curves.straighten(values)[0], weights))
            entropy = xp.sum(xp.log(xp.diag(root))) + product(log_volume, weights)
            return cls(*units, funnel, curves), xp.nan_to_num(entropy, nan=xp.inf)

        # A curve looks like a funnel too, but undoing that would spoil it.
        funnel = Funnel.of_draws(standard, weights, size)
        both = jax.tree.map(lambda x: xp.stack([xp.zeros_like(x), x]), funnel)
        fits, entropies = map_in_turn(with_curves, both)
        return jax.tree.map(lambda x: x[xp.argmin(entropies)], fits)

    @property
    def chain(self) -> Chain:
        return Chain([Units(self.centre, self.scale), self.funnel, self.curves])


def _covariance(values: Array, weights: Array) -> Array:
    return second_moments(values - product(values, weights)[:, None], weights)


def _squares(values: Array) -> Array:
    return xp.minimum(values**2, REACH**2)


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
