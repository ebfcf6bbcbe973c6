"""A linear map of low rank, which with a diagonal ellipsoid stands in for a dense one.

In standard units a normal posterior's score is minus its position. So the directions in which the
two do not cancel are those that a diagonal shape gets wrong, and they stand out of the noise long
before a covariance could be estimated. Within them the fit is the dense one, M G M = X.
"""

from typing import NamedTuple, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._backend import finite, fori_loop, product, select, shortcut, singular_axes, xp
from .._core import average
from ._maps import Bent

_RANK, _SPARE, _PASSES = 32, 16, 2
_MOST_STRETCH, _SLIGHT = 1e3, 0.1  # the second in its logarithm
_FLOOR = 1e-4  # the share of a coordinate's spread that counts although the axes explain it


class Stretches(NamedTuple):
    """A straight point z becomes centre + scale (z + axes (factors - 1) axes' z)."""

    centre: Array
    scale: Array
    axes: Array  # orthonormal columns
    factors: Array

    @classmethod
    def none(cls, dimension: int) -> Self:
        """The identity."""
        zeros = xp.zeros((dimension, 1))
        return cls(zeros, zeros + 1, xp.zeros((dimension, _RANK)), xp.ones((_RANK, 1)))

    @classmethod
    def fitted(cls, values: Array, scores: Array, weights: Array) -> Self:
        """From weighted columns. The scales and the axes are each fitted given the other."""
        counted, root = weights > 0, xp.sqrt(weights / xp.sum(weights))
        heaviest = values[:, xp.argmax(weights), None]
        offsets, scores = xp.where(counted, values - heaviest, 0), xp.where(counted, scores, 0)
        shift = average(weights, offsets)[:, None]
        offsets = (offsets - shift) * root
        scores = (scores - average(weights, scores)[:, None]) * root
        spread, steepness = _norms(offsets), _norms(scores)
        scale = xp.where(spread * steepness > 0, xp.sqrt(spread / steepness), 1)

        def rescaled(_: Array, scale: Array) -> Array:
            white, turned = offsets / scale, scores * scale
            axes = _misfits(white + turned)
            ratio = _unexplained(white, axes) / _unexplained(turned, axes)
            return scale * xp.where(xp.isfinite(ratio) & (ratio > 0), xp.sqrt(ratio), 1)

        scale = fori_loop(0, _PASSES - 1, rescaled, scale)
        white, turned = offsets / scale, scores * scale
        axes, factors = _shape_within(_misfits(white + turned), white, turned)
        usable = xp.isfinite(xp.sum(scale) + xp.sum(axes) + xp.sum(factors)) & (factors != 1).any()
        return select(usable, cls(heaviest + shift, scale, axes, factors), cls.none(len(values)))

    def straighten(self, values: Array) -> tuple[Array, Array]:
        def mapped() -> Array:
            return self._stretched((values - self.centre) / self.scale, 1 / self.factors)

        return shortcut(self._is_none, lambda: values, mapped), self._log_volume

    def bend(self, values: Array) -> Bent:
        def pull_back(gradient: Array, power: ArrayLike) -> Array:
            return self._stretched(self.scale * gradient, self.factors)

        def mapped() -> Bent:
            bent = self.centre + self.scale * self._stretched(values, self.factors)
            return Bent(bent, self._log_volume, pull_back)

        return shortcut(self._is_none, lambda: Bent.unchanged(values), mapped)

    @property
    def _is_none(self) -> Array:
        return (self.factors == 1).all()

    @property
    def _log_volume(self) -> Array:
        return xp.sum(xp.log(self.scale)) + xp.sum(xp.log(self.factors))

    def _stretched(self, columns: Array, factors: Array) -> Array:
        return columns + product(self.axes, (factors - 1) * product(self.axes.T, columns))


def _norms(rows: Array) -> Array:
    return xp.sqrt(xp.sum(rows**2, axis=1, keepdims=True))


def _misfits(residuals: Array) -> Array:
    """Their leading directions, by a step of subspace iteration from random ones."""
    residuals, shape = finite(residuals), (residuals.shape[1], _RANK + _SPARE)
    mixes = xp.asarray(np.random.default_rng(0).standard_normal(shape), float)
    mixes = singular_axes(product(residuals.T, singular_axes(product(residuals, mixes))[0]))[0]
    return singular_axes(product(residuals, mixes))[0][:, :_RANK]


def _unexplained(rows: Array, axes: Array) -> Array:
    """The spread of each row about its regression on the columns' parts along the axes."""
    basis = singular_axes(product(rows.T, axes))[0]
    return _norms(rows - product(product(rows, basis), basis.T)) + _FLOOR * _norms(rows)


def _shape_within(axes: Array, white: Array, turned: Array) -> tuple[Array, Array]:
    """The axes turned so that M is diagonal, and its square roots. No square loses digits."""
    ridge = xp.eye(_RANK) / _MOST_STRETCH / 10
    along, slopes = (xp.hstack([product(axes.T, x), ridge]) for x in (white, turned))
    turns, spreads = singular_axes(along)
    root = turns * spreads
    turns, steepness = singular_axes(product(root.T, slopes))
    turns, factors = singular_axes(product(root, turns) / xp.sqrt(steepness))
    factors = xp.clip(factors, 1 / _MOST_STRETCH, _MOST_STRETCH)[:, None]
    return product(axes, turns), xp.where(abs(xp.log(factors)) > _SLIGHT, factors, 1)
