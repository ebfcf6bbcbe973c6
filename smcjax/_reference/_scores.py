"""Two maps that bring each coordinate nearer to a standard normal. Points are columns.

Each goes `forward` to its own coordinates, with the log of that map's Jacobian, and `back`.
"""

from typing import Self

import numpy as np
from jax import Array

from .._backend import (
    at,
    log_sigmoid,
    normal_quantile,
    product,
    pytree,
    sigmoid,
    softmax,
    static,
    xp,
)
from .._core import accurate_mean, average, effective_sample_size

# logit(Phi(z)) is z sqrt(8 / pi + z^2 / 4) to within 1%, and this has an inverse in closed form.
_SLOPE_SQUARED = 8 / np.pi
_NUM_CELLS, _REACH = 64, 3.6  # the cells are even in arcsinh of standard units, up to the reach
_BANDWIDTH = 0.55  # times the fifth root of 1 / ESS
_TAIL_POINTS = 2.0  # the weight of a broad tail, in points
_STEP = 2 * _REACH / _NUM_CELLS
_EDGES = np.linspace(-_REACH, _REACH, _NUM_CELLS + 1)


@pytree
class Probits:
    """It turns a phase's mass away from its bounds, and gives each bounded coordinate two forms.

    A probit makes a uniform prior normal. A linear form keeps the shapes of the user's ridges.
    """

    turns: Array  # (periodic coordinates, 1)
    bounded: tuple[int, ...] = static()
    periodic: tuple[int, ...] = static()

    def refit(self, position: Array, weights: Array) -> Self:
        """Put each periodic coordinate's circular mean in the middle of its interval."""
        angles = 2 * xp.pi * (sigmoid(position[np.array(self.periodic, int)]) - 0.5)
        means = xp.arctan2(average(weights, xp.sin(angles)), average(weights, xp.cos(angles)))
        return type(self)(-means[:, None] / (2 * xp.pi), self.bounded, self.periodic)

    def forward(self, position: Array) -> tuple[Array, Array]:
        logits, log_slope = self._turned(position, self.turns)
        squared_ratio = (_SLOPE_SQUARED + xp.sqrt(_SLOPE_SQUARED**2 + logits**2)) / 2
        slopes = xp.sqrt(squared_ratio) / (2 * squared_ratio - _SLOPE_SQUARED)
        mask, share_slopes = (
            self._mask(position),
            log_sigmoid(logits) + log_sigmoid(-logits),
        )
        both = xp.stack([logits / xp.sqrt(squared_ratio), xp.tanh(logits / 2) / 2])
        log_slopes = xp.where(mask, xp.stack([xp.log(slopes), share_slopes]), 0)
        return xp.where(mask, both, position), log_slope + xp.sum(log_slopes, axis=1)

    def back(self, values: Array, linear: Array) -> Array:
        """A linear value beyond the bounds gives NaN."""
        logits = values * xp.sqrt(_SLOPE_SQUARED + values**2 / 4)
        logits = xp.where(linear, 2 * xp.arctanh(2 * values), logits)
        return self._turned(xp.where(self._mask(values), logits, values), -self.turns)[0]

    def _mask(self, points: Array) -> np.ndarray:
        return np.isin(np.arange(len(points)), self.bounded)[:, None]

    def _turned(self, logits: Array, turns: Array) -> tuple[Array, Array | float]:
        if not self.periodic:
            return logits, 0.0
        rows, least = np.array(self.periodic), xp.finfo(logits.dtype).eps
        old = logits[rows]
        shares = xp.clip((sigmoid(old) + turns) % 1, least, 1 - least)
        low, high = xp.log(shares), xp.log1p(-shares)
        log_slopes = log_sigmoid(old) + log_sigmoid(-old) - low - high
        return at(logits)[rows].set(low - high), xp.sum(log_slopes, axis=0)


@pytree
class NormalScores:
    """Each margin's smoothed distribution function, as a normal quantile, in straight pieces."""

    centre: Array  # (dimension, 1)
    scale: Array
    scores: Array  # (dimension, edges of the cells)

    @classmethod
    def unfitted(cls, dimension: int) -> Self:
        """The identity."""
        ones = xp.ones((dimension, 1))
        return cls(0 * ones, ones, ones * xp.asarray(np.sinh(_EDGES), float))

    @classmethod
    def fitted(cls, values: Array, weights: Array) -> Self:
        """From a histogram of each row."""
        centre = accurate_mean(weights, values)[:, None]
        scale = xp.maximum(average(weights, abs(values - centre)), 1e-30)[:, None] * 1.25
        rows, size = xp.arange(len(values))[:, None], effective_sample_size(weights)
        masses = xp.zeros((len(values), _NUM_CELLS))
        masses = at(masses)[rows, _cells((values - centre) / scale)].add(weights / weights.sum())
        middles = xp.asarray(_EDGES[1:] - _STEP / 2, float)
        gaps = (middles[:, None] - middles) / (_BANDWIDTH * size**-0.2)
        masses = product(masses, softmax(-(gaps**2) / 2, axis=1))
        masses = masses + _TAIL_POINTS / size * softmax(-abs(middles))
        # Each tail is summed from its own end, where rounding loses nothing.
        below = xp.arange(_NUM_CELLS)[:, None] < xp.arange(_NUM_CELLS + 1)
        beyond = 0.1 * masses[:, :1], 0.1 * masses[:, -1:]
        left, right = product(masses, 1.0 * below) + beyond[0], product(masses, 1.0 * ~below)
        right = right + beyond[1]
        scores = normal_quantile(xp.minimum(left, right) / (left + right))
        scores = xp.where(left < right, scores, -scores)
        return cls(centre, scale, scores + 1e-3 * xp.asarray(_EDGES, float))  # strictly rising

    def forward(self, values: Array) -> tuple[Array, Array]:
        standard = (values - self.centre) / self.scale
        edge, score, slope = self._pieces(_cells(standard))
        return score + slope * (standard - edge), xp.sum(xp.log(slope / self.scale), axis=0)

    def back(self, scores: Array) -> Array:
        cells = xp.sum(scores[:, None] >= self.scores[:, 1:-1, None], axis=1, dtype=xp.int32)
        edge, score, slope = self._pieces(cells)
        return self.centre + self.scale * (edge + (scores - score) / slope)

    def _pieces(self, cells: Array) -> tuple[Array, Array, Array]:
        edges = xp.asarray(np.sinh(_EDGES), float)
        tables = self.scores, xp.diff(self.scores) / xp.diff(edges)
        score, slope = (x[xp.arange(len(x))[:, None], cells] for x in tables)
        return edges[cells], score, slope


def _cells(standard: Array) -> Array:
    places = xp.nan_to_num((xp.arcsinh(standard) + _REACH) / _STEP)
    return xp.clip(places, 0, _NUM_CELLS - 1).astype(xp.int32)
