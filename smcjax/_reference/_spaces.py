"""The systems of coordinates in which an `Ensemble` has its ellipsoids. Points are columns.

They take points in both forms of `Probits`, and give them with a first axis of spaces.
"""

from typing import ClassVar, Self

import jax
from jax import Array

from .._backend import pytree, repeated, vmap, xp
from ._bends import Bends, Curves
from ._ellipsoid import Ellipsoid
from ._funnel import Funnel
from ._margins import NormalScores
from ._tails import NUM_TAILS, Tail, some_tails

_PLAIN, _STRAIGHT, _SCORES, _FIRST_TAIL = range(4)
_MAX_COMPONENTS, _FEW_DIMENSIONS = 40, 40

Mixtures = list[tuple[int, int]]  # the space of each, and its number of components


@pytree
class PlainSpace:
    """No map at all, which is soonest compiled and suits a few hundred points.

    One wide component stands for all the tails.
    """

    num_tails: ClassVar[int] = 1  # the last spaces, each with one component that EM does not fit

    @classmethod
    def unfitted(cls, dimension: int) -> Self:
        return cls()

    @staticmethod
    def mixtures(dimension: int) -> Mixtures:
        """Those that EM is to fit."""
        return [(_PLAIN, size) for size in (1, 3, max(4, min(16, 60 // dimension)))]

    @classmethod
    def fitted(cls, key: Array, values: Array, weights: Array) -> tuple[Self, Array]:
        """The spaces, and the weights of the points for each."""
        return cls(), repeated(2, weights)

    def tail_shapes(self, frames: Ellipsoid) -> Ellipsoid:
        """The tails' components, from the ellipsoid of the points in each space."""
        return jax.tree.map(lambda x: x[1:], frames).scaled(1 + frames.centre.shape[1] ** -0.5)

    def forward(self, values: Array, log_slopes: Array) -> tuple[Array, Array]:
        """The points in each space, and the log Jacobians with that map's added."""
        return repeated(2, values[0]), repeated(2, log_slopes[0])

    def back(self, values: Array, spaces: Array) -> tuple[Array, Array]:
        """The inverse, for points that are each in a space of their own, and which are linear."""
        return values, xp.array(False)


@pytree
class WarpedSpaces:
    """Also one that is straightened, its normal scores, and one for each of some tails.

    Mixtures of normal scores are the copula-type models of South et al., which suit skewed margins
    but bend straight ridges.
    """

    bends: Bends
    margins: NormalScores
    tails: Tail

    num_tails: ClassVar[int] = NUM_TAILS

    @classmethod
    def unfitted(cls, dimension: int) -> Self:
        ones, one, axis = xp.ones((dimension, 1)), xp.ones(()), xp.int32(0)
        curves = Curves(xp.arange(dimension, dtype=xp.int32), ones * ones.T)
        bends = Bends(ones, ones, Funnel.none(dimension, own_flares=True), curves)
        tails = repeated(NUM_TAILS, Tail(axis, one, one, one, ones))
        return cls(bends, NormalScores.unfitted(dimension), tails)

    @staticmethod
    def mixtures(dimension: int) -> Mixtures:
        always = [(_PLAIN, min(_MAX_COMPONENTS, 200 // dimension)), (_STRAIGHT, 1), (_SCORES, 1)]
        return always + [(_PLAIN, 2), (_STRAIGHT, 5), (_SCORES, 4)] * (dimension <= _FEW_DIMENSIONS)

    @classmethod
    def fitted(cls, key: Array, values: Array, weights: Array) -> tuple[Self, Array]:
        bends = Bends.fitted(values[1], weights)
        tails, in_tails = some_tails(key, values[0], weights)
        margins = NormalScores.fitted(bends.chain.straighten(values[1])[0], weights)
        return cls(bends, margins, tails), xp.vstack([repeated(_FIRST_TAIL, weights), in_tails])

    def tail_shapes(self, frames: Ellipsoid) -> Ellipsoid:
        return vmap(Tail.pushed)(self.tails, jax.tree.map(lambda x: x[_FIRST_TAIL:], frames))

    def forward(self, values: Array, log_slopes: Array) -> tuple[Array, Array]:
        straight, of_bends = self.bends.chain.straighten(values[1])
        scores, of_margins = self.margins.straighten(straight)
        unbent = values[0] - self._offsets(values[0])
        points = xp.vstack([xp.stack([values[0], straight, scores]), unbent])
        bent = log_slopes[1] - xp.stack([of_bends, of_bends + of_margins])
        return points, xp.vstack([log_slopes[0], bent, repeated(NUM_TAILS, log_slopes[0])])

    def back(self, values: Array, spaces: Array) -> tuple[Array, Array]:
        in_tail = spaces == _FIRST_TAIL + xp.arange(NUM_TAILS)[:, None, None]
        values = values + xp.sum(in_tail * self._offsets(values), axis=0)
        values = xp.where(spaces == _SCORES, self.margins.bend(values).values, values)
        bent = (spaces == _STRAIGHT) | (spaces == _SCORES)
        return xp.where(bent, self.bends.chain.bend(values).values, values), bent

    def _offsets(self, values: Array) -> Array:
        return vmap(Tail.offsets, (0, None))(self.tails, values)


Spaces = PlainSpace | WarpedSpaces
