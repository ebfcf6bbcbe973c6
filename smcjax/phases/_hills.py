"""Tell the top of a hill from its slopes without a call: a top is far from every higher point.

Reference: Preuss, "Niching the CMA-ES via nearest-better clustering".
"""

from typing import NamedTuple, Self

import jax
from jax import Array

from .._backend import at, fori_loop, precision, product, read_slice, squared_norms, write_slice, xp

_BLOCK, _WINDOW = 512, 3072  # so many points are compared with so many of the next higher ones
_ROUNDINGS = 8


class Spots(NamedTuple):
    """Points with their heights, in units of a mode's width."""

    places: Array  # a column for each
    heights: Array

    def isolation_from(self, others: Self) -> Array:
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

        def part(end: Array, count: int) -> Self:
            begin = xp.maximum(end - count, 0)
            return jax.tree.map(lambda x: read_slice(x, begin, count, x.ndim - 1), ranked)

        def include(index: Array, found: Array) -> Array:
            end = xp.minimum((index + 1) * block, size)
            own = part(end, block).isolation_from(part(end, window))
            return write_slice(found, own, end - block, 0)

        blocks = (xp.sum(self.heights > -xp.inf, dtype=xp.int32) + block - 1) // block
        return at(xp.zeros(size))[order].set(fori_loop(0, blocks, include, xp.zeros(size)))

    def _squares_beyond(self, others: Self) -> Array:
        """A row for each: the squared distances to higher points, less its own squared norm."""
        squares = _shy_norms(others.places) + product(-2 * self.places.T, others.places)
        return xp.where(others.heights > self.heights[:, None], squares, xp.inf)


def _shy_norms(places: Array) -> Array:
    """A little too small, so that rounding makes no point seem isolated."""
    return (1 - _ROUNDINGS * precision()) * squared_norms(places)
