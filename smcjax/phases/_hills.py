"""Tell the top of a hill from its slopes without a call: a top is far from every higher point.

Reference: Preuss, "Niching the CMA-ES via nearest-better clustering".
"""

from typing import NamedTuple

import jax
from jax import Array

from .._backend import (
    at,
    fori_loop,
    normal_quantile,
    precision,
    product,
    random_uniforms,
    read_slice,
    squared_norms,
    write_slice,
    xp,
)

_BLOCK, _WINDOW = 512, 3072  # so many points are compared with so many of the next higher ones
_ROUNDINGS = 8
WAYPOINTS = 0.38, 0.67  # to a valley: unevenly spaced, so that a lattice of modes cannot hit both
NOISE = 3.0  # in log density, within which a point is as good as at the top
_REACH = 0.7, 1.5  # of scattered draws, over the scatter of the known tops


class Spots(NamedTuple):
    """Points with their heights, in units of a mode's width."""

    places: Array  # a column for each
    heights: Array

    def promise(self, isolation: Array, highest: Array) -> Array:
        """On the slope of a known mode, a higher point is much nearer than the top would be."""
        falls = xp.maximum(highest - self.heights, 0) + NOISE
        return xp.where(self.heights > -xp.inf, isolation / falls, -xp.inf)

    def isolation_from(self, others: "Spots") -> Array:
        """The squared distance of each to the nearest of the others that is higher."""
        own = _shy_norms(self.places)
        return xp.maximum(own + xp.min(self._squares_beyond(others), axis=1), 0)

    def nearest_higher(self) -> Array:
        """For each but the highest, the index of that point among themselves."""
        return xp.argmin(self._squares_beyond(self), axis=1)

    def isolation(self) -> Array:
        """That among themselves. Of very many, only those of similar heights are compared."""
        size, order = self.heights.size, xp.argsort(-self.heights)
        ranked = jax.tree.map(lambda x: x[..., order], self)
        block, window = min(_BLOCK, size), min(_WINDOW, size)

        def part(end: Array, count: int) -> Spots:
            begin = xp.maximum(end - count, 0)
            return jax.tree.map(lambda x: read_slice(x, begin, count, x.ndim - 1), ranked)

        def include(index: Array, found: Array) -> Array:
            end = xp.minimum((index + 1) * block, size)
            own = part(end, block).isolation_from(part(end, window))
            return write_slice(found, own, end - block, 0)

        blocks = (xp.sum(self.heights > -xp.inf, dtype=xp.int32) + block - 1) // block
        return at(xp.zeros(size))[order].set(fori_loop(0, blocks, include, xp.zeros(size)))

    def _squares_beyond(self, others: "Spots") -> Array:
        """A row for each: the squared distances to higher points, less its own squared norm."""
        squares = _shy_norms(others.places) + product(-2 * self.places.T, others.places)
        return xp.where(others.heights > self.heights[:, None], squares, xp.inf)


def scattered(key: Array, places: Array, tops: Array, count: int) -> Array:
    """Places where a further mode might be, were it like the tops among these."""
    dimension, number = len(places), xp.maximum(xp.sum(tops, dtype=float), 2)
    middle = xp.mean(places, axis=1, keepdims=True, where=tops)
    scatter = xp.mean(squared_norms(places - middle), where=tops) * (number + 1) / (number - 1)
    uniforms = random_uniforms(key, (1 + dimension, count))
    reach = _REACH[0] + (_REACH[1] - _REACH[0]) * uniforms[0]
    return middle + reach * xp.sqrt(scatter / dimension) * normal_quantile(uniforms[1:])


def _shy_norms(places: Array) -> Array:
    """A little too small, so that rounding makes no point seem isolated."""
    return (1 - _ROUNDINGS * precision()) * squared_norms(places)
