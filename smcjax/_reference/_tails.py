"""Components that follow a ridge beyond the last points that were seen on it. Points are columns.

A mixture ends where its points end, and its outermost components have too few of them to know which
way a thin ridge runs. Each of these is fitted to a whole tail of one coordinate, may be bent by a
regression on that coordinate's square, and is then pushed outward.
"""

from typing import NamedTuple, Self

import numpy as np
from jax import Array

from .._backend import at, product, random_uniforms, vmap, xp
from .._core import accurate_mean, average, effective_sample_size
from ._ellipsoid import Ellipsoid
from ._maps import standardised
from ._mixture import choose

NUM_TAILS = 6
# A short tail cannot show its bend, and a long one may not be a parabola, so there are both.
_SHARES, _BENT = np.resize([0.12, 0.4], NUM_TAILS), np.resize([False, True], NUM_TAILS)
_SHIFT, _STRETCH = 2.0, 1.5  # in units of the tail's own spread
_REACH = 10.0  # in the same units, beyond which it bends no further


class Tail(NamedTuple):
    """The bend of one tail, or a stack of them."""

    axis: Array
    sign: Array
    middle: Array  # of the axis in the tail
    spread: Array
    bend: Array  # (dimension, 1), which is zero on the axis

    @classmethod
    def fitted(cls, values: Array, weights: Array, axis: Array, sign: Array, bent: Array) -> Self:
        """To the points of the tail, whose weights sum to 1."""
        middle = accurate_mean(weights, values[axis])
        spread = xp.sqrt(average(weights, (values[axis] - middle) ** 2)) + 1e-30
        along = (values[axis] - middle) / spread
        rest = along**2 - 1 - along * average(weights, along**3)
        noise = 1 / effective_sample_size(weights)
        deviations = values - accurate_mean(weights, values)[:, None]
        bend = average(weights, deviations * rest) / (average(weights, rest**2) + noise)
        return cls(axis, sign, middle, spread, bent * at(bend)[axis].set(0)[:, None])

    def offsets(self, values: Array) -> Array:
        """How far the bend moves each point. It is the same before the bend and after it."""
        along = (values[self.axis] - self.middle) / self.spread
        return self.bend * xp.minimum(along**2, _REACH**2)

    def pushed(self, shape: Ellipsoid) -> Ellipsoid:
        """The tail's ellipsoid, further out and longer, with the same law given the axis."""
        direction = shape.factor[self.axis] / xp.linalg.norm(shape.factor[self.axis])
        along, unit = xp.outer(direction, direction), xp.eye(len(direction))
        roots = unit + (_STRETCH - 1) * along, unit + (1 / _STRETCH - 1) * along
        return Ellipsoid(self.sign * _SHIFT * direction[:, None], *roots, xp.log(_STRETCH)).within(
            shape
        )


def some_tails(key: Array, values: Array, weights: Array) -> tuple[Tail, Array]:
    """Those whose outermost points are heavy, and the points' weights in each."""
    standard = standardised(values, weights)
    both = xp.vstack([standard, -standard])
    odds = product(xp.clip(both, 0, 3) ** 2, weights**2)
    uniforms = (xp.arange(NUM_TAILS) + random_uniforms(key, ())) / NUM_TAILS
    rows = choose(2 * xp.log(odds + 1e-30)[:, None], uniforms)

    def tail_weights(outward: Array, share: Array) -> Array:
        cuts = xp.linspace(-1, 2, 31)  # in standard deviations
        shares = average(weights, outward >= cuts[:, None])
        cut = xp.max(cuts, where=shares >= share, initial=-xp.inf)
        return xp.where(outward >= cut, weights, 0) / xp.sum(weights, where=outward >= cut)

    axes, signs = rows % len(values), xp.asarray(xp.where(rows < len(values), 1.0, -1.0), float)
    own, bent = vmap(tail_weights)(both[rows], xp.asarray(_SHARES, float)), xp.asarray(_BENT)
    return vmap(Tail.fitted, (None, 0, 0, 0, 0))(values, own, axes, signs, bent), own
