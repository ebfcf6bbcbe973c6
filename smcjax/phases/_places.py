"""Evaluate the model at points that are given in a chart's coordinates."""

from dataclasses import replace
from typing import NamedTuple, Self

from jax import Array
from jax.typing import ArrayLike

from .._backend import shortcut, xp
from .._core import Particles
from .._models import Counts, FlatModel
from .._reference import Chain

_MARGIN = 1.0  # on each side of a box, in units of the range of the chains


class Box(NamedTuple):
    """A box far wider than anything that the chains have reached, outside which nothing counts.

    The reference's tails reach further than any trajectory does, to where rounding can make a
    model's density arbitrarily large.
    """

    low: Array
    high: Array

    @classmethod
    def everywhere(cls, dimension: int) -> Self:
        """That which holds everything."""
        return cls(*(xp.full((dimension, 1), end, float) for end in (-xp.inf, xp.inf)))

    @classmethod
    def around(cls, position: Array, included: Array | bool) -> Self:
        """Around the included columns. If there are none it holds everything."""
        low = xp.min(position, axis=1, keepdims=True, where=included, initial=xp.inf)
        high = xp.max(position, axis=1, keepdims=True, where=included, initial=-xp.inf)
        closed, margin = low < high, _MARGIN * (high - low)
        return cls(xp.where(closed, low - margin, -xp.inf), xp.where(closed, high + margin, xp.inf))

    def share_beyond(self, position: Array) -> Array:
        """A guess at the mass outside, from the columns in the outer half of the margin.

        It is right for Cauchy tails, and too large for lighter ones.
        """
        half = (self.high - self.low) * _MARGIN / (2 + 4 * _MARGIN)
        near = (position < self.low + half) | (position > self.high - half)
        return 2 * xp.mean(near.any(axis=0), dtype=float)

    def widened(self, position: Array) -> Self:
        """Also around these columns."""
        other = self.around(position, True)
        return type(self)(xp.minimum(self.low, other.low), xp.maximum(self.high, other.high))


class Place(NamedTuple):
    """Particles as a chart sees them."""

    particles: Particles
    coordinates: Array
    log_volume: Array  # log |d position / d coordinates|
    scores: Array | None  # the gradient in the coordinates of the model's part of a target


def place_at(
    model: FlatModel,
    maps: Chain,
    box: Box,
    coordinates: Array,
    origin: Particles,
    exponents: tuple[ArrayLike, ArrayLike] = (1, 1),
) -> tuple[Place, Array, Counts]:
    """The places at coordinates that were proposed from `origin`, which gave NaN, and the cost.

    They keep its integers, for which the maps must be. If the model has gradients, the scores are
    those of prior^a x likelihood^b for these exponents.
    """
    bent = maps.bend(coordinates)
    position = bent.values
    inside = ((box.low <= position) & (position <= box.high)).all(axis=0)
    held = shortcut(inside.all(), lambda: position, lambda: xp.clip(position, *box))
    particles, cost, nans = model.evaluate_marking_nans(held, origin)
    log_likelihood = xp.where(inside, particles.log_likelihood, -xp.inf)
    particles = replace(particles, log_likelihood=log_likelihood)
    scores = (
        bent.scores(particles.gradient(*exponents), exponents[0]) if model.with_gradient else None
    )
    return Place(particles, coordinates, bent.log_volume, scores), nans & inside, cost
