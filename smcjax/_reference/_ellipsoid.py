"""The shape of one component of a mixture. Points are columns."""

from dataclasses import replace
from typing import Self

from jax import Array

from .._backend import computed_once, inverted, product, pytree, squared_norms, unit_of, when, xp

MAX_DENSE_DIMENSION = 1024
_MISMATCH = 1e-3


@pytree
class Ellipsoid:
    """centre + factor z, for z of unit scale, or a stack of them. A diagonal factor is a column."""

    centre: Array
    factor: Array
    inverse: Array
    log_volume: Array
    strides: Array | None = None  # the square root of a metric for chains, in each coordinate of z

    @classmethod
    def unit(cls, dimension: int) -> Self:
        """The unit ball."""
        ones = xp.ones((dimension, 1))
        factor = xp.eye(dimension) if dimension <= MAX_DENSE_DIMENSION else ones
        return cls(0 * ones, factor, factor, xp.zeros(()), ones)

    def whitened(self, points: Array) -> Array:
        """The z of each point."""
        return apply(self.inverse, points - self.centre)

    def coloured(self, white: Array) -> Array:
        """The inverse."""
        return self.centre + apply(self.factor, white)

    def distances(self, points: Array) -> Array:
        """The squared distance of each point from the centre, in the ellipsoid's units."""
        return xp.fmin(squared_norms(self.whitened(points)), 1e37)

    def scaled(self, ratio: Array | float) -> "Ellipsoid":
        """The same, so many times as wide."""
        log_volume = self.log_volume + self.centre.shape[-2] * xp.log(ratio)
        return Ellipsoid(self.centre, self.factor * ratio, self.inverse / ratio, log_volume)

    def mended(self) -> Self:
        """With its inverse and volume taken afresh, if rounding has parted them from the factor.

        Each is a product of corrections, which loses its digits when a shape shrinks by millions.
        Draws would then not follow the density that they are weighted by.
        """
        if self.factor.shape[1] == 1:
            return self

        def afresh(own: Self) -> Self:
            units = unit_of(own.factor, 1)
            inverse, log_volume = inverted(own.factor / units[:, None])
            return replace(
                own, inverse=inverse / units, log_volume=log_volume + xp.log(units).sum()
            )

        error = product(self.inverse, self.factor) - xp.eye(len(self.factor))
        return when(xp.max(abs(error)) > _MISMATCH, afresh, self)

    def within(self, frame: "Ellipsoid") -> "Ellipsoid":
        """This, which is given in the frame's units, in the units that the frame is given in."""
        return Ellipsoid(
            frame.centre + product(frame.factor, self.centre),
            product(frame.factor, self.factor),
            product(self.inverse, frame.inverse),
            self.log_volume + frame.log_volume,
        )


def apply(factor: Array, columns: Array) -> Array:
    """factor @ columns, for a matrix or the column of a diagonal one."""
    return factor * columns if factor.shape[-1] == 1 else product(factor, columns)


def transposed(factor: Array) -> Array:
    """The transpose of such a factor, as a copy, since XLA multiplies that faster."""
    return factor if factor.shape[1] == 1 else computed_once(factor.T)
