"""One-dimensional margins, as increasing maps from normal scores to positions.

A margin is tabulated at the quantiles of evenly spaced scores, and is linear between them and
beyond them. Draws and densities both come from that table, so they agree exactly, neither needs
a solver, and no CDF is ever rounded to 0 or 1.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, digamma, log_ndtr, polygamma

from .._backend import pytree
from .._core import find_root, weighted_mean

_LEVELS = 7  # of the binary search through the table
_REACH = 6.0  # of the table, in scores
_NUM_KNOTS = 2**_LEVELS + 1
_SPACING = 2 * _REACH / 2**_LEVELS
_MIN_GAP = 1e-6  # between knots, in standard deviations
_LOGIT_RANGE = 1e4
_LOGIT_TAIL = -30.0  # below it, the beta CDF is its leading term to working precision

# log_tail(x, sign) is log P(sign X < x).
LogTail = Callable[[Array, Array], Array]


def knot_scores() -> Array:
    """The scores at which margins are tabulated."""
    return _SPACING * jnp.arange(_NUM_KNOTS, dtype=float) - _REACH


@pytree
class Margins:
    """The table of every coordinate."""

    centre: Array  # (dimension, 1)
    knots: Array  # (dimension, scores): the quantiles, less the centre

    @classmethod
    def of(cls, centre: Array, scale: Array, quantiles: Array) -> Self:
        """Make standardised quantiles increase strictly, and put them in place."""
        gap = _MIN_GAP * (1 + jnp.abs(quantiles).max(axis=1, keepdims=True))
        ramp = gap * knot_scores() / _SPACING
        return cls(centre, scale * (jax.lax.cummax(quantiles - ramp, axis=1) + ramp))

    def from_scores(self, scores: Array) -> Array:
        """Q(Phi(x)) in each coordinate."""
        place = (scores + _REACH) / _SPACING
        cell = jnp.clip(jnp.floor(place), 0, _NUM_KNOTS - 2).astype(jnp.int32)
        left, width = self._cell(cell)
        return self.centre + (left + (place - cell) * width)

    def to_scores(self, position: Array) -> tuple[Array, Array]:
        """The inverse of `from_scores`, and the log of its Jacobian."""
        position = position - self.centre

        def halve(level: Array, cell: Array) -> Array:
            stride = 2 ** (_LEVELS - 1) >> level
            return cell + stride * (position >= self._knot(cell + stride))

        first = jnp.zeros(position.shape, jnp.int32)
        cell = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_LEVELS), halve, first)
        left, width = self._cell(cell)
        scores = -_REACH + _SPACING * (cell + (position - left) / width)
        return scores, -jnp.sum(jnp.log(width / _SPACING), axis=0)

    def _cell(self, cell: Array) -> tuple[Array, Array]:
        return self._knot(cell), self._knot(cell + 1) - self._knot(cell)

    def _knot(self, index: Array) -> Array:
        offsets = _NUM_KNOTS * jnp.arange(len(self.knots), dtype=jnp.int32)[:, None]
        return jnp.take(self.knots.ravel(), offsets + index, mode="clip")


def quantiles(log_tail: LogTail, reach: Array | float) -> Array:
    """The quantiles at `knot_scores`, which lie within `reach` of zero.

    Each is solved for in its own tail and in logarithms, where 32 bits lose nothing.
    """

    def solve(score: Array) -> Array:
        sign, goal = jnp.where(score > 0, -1.0, 1.0), log_ndtr(-jnp.abs(score))
        low, high, guess = -jnp.asarray(reach, float), jnp.asarray(reach, float), -jnp.abs(score)
        return sign * find_root(lambda x: log_tail(x, sign) - goal, low, high, guess, 1e-5)

    return jax.vmap(solve)(knot_scores())


def mixture_quantiles(log_weights: Array, means: Array, scales: Array) -> Array:
    """Those of a mixture of normals."""

    def log_tail(x: Array, sign: Array) -> Array:
        return jax.nn.logsumexp(log_weights + log_ndtr((x - sign * means) / scales))

    return quantiles(log_tail, jnp.max(jnp.abs(means) + (_REACH + 1) * scales))


def logit_beta_quantiles(a: Array, b: Array) -> Array:
    """Those of the logit of a Beta(a, b) variable, which is how a bounded parameter is held."""

    def log_tail(x: Array, sign: Array) -> Array:
        near, far = jnp.where(sign > 0, a, b), jnp.where(sign > 0, b, a)
        # The sigmoid is accurate only below a half, so the other side comes from the complement.
        first, second = jnp.where(x < 0, near, far), jnp.where(x < 0, far, near)
        edge = jnp.maximum(-jnp.abs(x), _LOGIT_TAIL)
        log_mass = jnp.log(betainc(first, second, jax.nn.sigmoid(edge)))
        log_mass += first * (-jnp.abs(x) - edge)
        direct = jnp.log(betainc(near, far, jax.nn.sigmoid(x)))
        return jnp.where(x < 0, log_mass, jnp.where(x < 8, direct, jnp.log(-jnp.expm1(log_mass))))

    return quantiles(log_tail, _LOGIT_RANGE)


def fit_beta(logits: Array, weights: Array) -> tuple[Array, Array]:
    """The maximum likelihood parameters, by Newton's method from the moment estimates."""
    shares = jax.nn.sigmoid(jnp.stack([logits, -logits]))
    means = weighted_mean(weights, shares)
    rarer = jnp.argmin(means)
    variance = weighted_mean(weights, (shares[rarer] - means[rarer]) ** 2)
    logs = weighted_mean(weights, jax.nn.log_sigmoid(jnp.stack([logits, -logits])))

    def improve(_: Array, shapes: Array) -> Array:
        slope = logs - digamma(shapes) + digamma(jnp.sum(shapes))
        # The curvature is diag(own) less `shared` in every entry.
        own, shared = polygamma(1, shapes), polygamma(1, jnp.sum(shapes))
        step = (slope + jnp.sum(slope / own) / (1 / shared - jnp.sum(1 / own))) / own
        return jnp.maximum(shapes + step, shapes / 2)

    start = means * jnp.maximum(jnp.prod(means) / variance - 1, 1e-2)
    a, b = jax.lax.fori_loop(0, 10, improve, start)
    return a, b
