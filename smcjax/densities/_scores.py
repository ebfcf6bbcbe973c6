"""Two maps that bring each coordinate nearer to a standard normal. Points are columns.

Each goes `forward` to its own coordinates, with the log of that map's Jacobian, and `back`.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import normal_quantile, product, pytree, static
from ..core import accurate_mean, average, effective_sample_size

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
        angles = 2 * jnp.pi * (jax.nn.sigmoid(position[np.array(self.periodic, int)]) - 0.5)
        means = jnp.arctan2(average(weights, jnp.sin(angles)), average(weights, jnp.cos(angles)))
        return type(self)(-means[:, None] / (2 * jnp.pi), self.bounded, self.periodic)

    def forward(self, position: Array) -> tuple[Array, Array]:
        logits, log_slope = self._turned(position, self.turns)
        squared_ratio = (_SLOPE_SQUARED + jnp.sqrt(_SLOPE_SQUARED**2 + logits**2)) / 2
        slopes = jnp.sqrt(squared_ratio) / (2 * squared_ratio - _SLOPE_SQUARED)
        mask, share_slopes = (
            self._mask(position),
            -jax.nn.softplus(logits) - jax.nn.softplus(-logits),
        )
        both = jnp.stack([logits / jnp.sqrt(squared_ratio), jnp.tanh(logits / 2) / 2])
        log_slopes = jnp.where(mask, jnp.stack([jnp.log(slopes), share_slopes]), 0)
        return jnp.where(mask, both, position), log_slope + jnp.sum(log_slopes, axis=1)

    def back(self, values: Array, linear: Array) -> Array:
        """A linear value beyond the bounds gives NaN."""
        logits = values * jnp.sqrt(_SLOPE_SQUARED + values**2 / 4)
        logits = jnp.where(linear, 2 * jnp.arctanh(2 * values), logits)
        return self._turned(jnp.where(self._mask(values), logits, values), -self.turns)[0]

    def _mask(self, points: Array) -> np.ndarray:
        return np.isin(np.arange(len(points)), self.bounded)[:, None]

    def _turned(self, logits: Array, turns: Array) -> tuple[Array, Array | float]:
        if not self.periodic:
            return logits, 0.0
        rows, least = np.array(self.periodic), jnp.finfo(logits.dtype).eps
        old = logits[rows]
        shares = jnp.clip((jax.nn.sigmoid(old) + turns) % 1, least, 1 - least)
        low, high = jnp.log(shares), jnp.log1p(-shares)
        log_slopes = jax.nn.log_sigmoid(old) + jax.nn.log_sigmoid(-old) - low - high
        return logits.at[rows].set(low - high), jnp.sum(log_slopes, axis=0)


@pytree
class NormalScores:
    """Each margin's smoothed distribution function, as a normal quantile, in straight pieces."""

    centre: Array  # (dimension, 1)
    scale: Array
    scores: Array  # (dimension, edges of the cells)

    @classmethod
    def fitted(cls, values: Array, weights: Array) -> Self:
        """From a histogram of each row."""
        centre = accurate_mean(weights, values)[:, None]
        scale = jnp.maximum(average(weights, abs(values - centre)), 1e-30)[:, None] * 1.25
        rows, size = jnp.arange(len(values))[:, None], effective_sample_size(weights)
        masses = jnp.zeros((len(values), _NUM_CELLS))
        masses = masses.at[rows, _cells((values - centre) / scale)].add(weights / weights.sum())
        middles = jnp.asarray(_EDGES[1:] - _STEP / 2, float)
        gaps = (middles[:, None] - middles) / (_BANDWIDTH * size**-0.2)
        masses = product(masses, jax.nn.softmax(-(gaps**2) / 2, axis=1))
        masses += _TAIL_POINTS / size * jax.nn.softmax(-abs(middles))
        # Each tail is summed from its own end, where rounding loses nothing.
        below = jnp.arange(_NUM_CELLS)[:, None] < jnp.arange(_NUM_CELLS + 1)
        beyond = 0.1 * masses[:, :1], 0.1 * masses[:, -1:]
        left, right = product(masses, 1.0 * below) + beyond[0], product(masses, 1.0 * ~below)
        right += beyond[1]
        scores = normal_quantile(jnp.minimum(left, right) / (left + right))
        scores = jnp.where(left < right, scores, -scores)
        return cls(centre, scale, scores + 1e-3 * jnp.asarray(_EDGES, float))  # strictly rising

    def forward(self, values: Array) -> tuple[Array, Array]:
        standard = (values - self.centre) / self.scale
        edge, score, slope = self._pieces(_cells(standard))
        return score + slope * (standard - edge), jnp.sum(jnp.log(slope / self.scale), axis=0)

    def back(self, scores: Array) -> Array:
        cells = jnp.sum(scores[:, None] >= self.scores[:, 1:-1, None], axis=1, dtype=jnp.int32)
        edge, score, slope = self._pieces(cells)
        return self.centre + self.scale * (edge + (scores - score) / slope)

    def _pieces(self, cells: Array) -> tuple[Array, Array, Array]:
        edges = jnp.asarray(np.sinh(_EDGES), float)
        tables = self.scores, jnp.diff(self.scores) / jnp.diff(edges)
        score, slope = (jnp.take_along_axis(x, cells, 1, mode="clip") for x in tables)
        return jnp.take(edges, cells, mode="clip"), score, slope


def _cells(standard: Array) -> Array:
    places = jnp.nan_to_num((jnp.arcsinh(standard) + _REACH) / _STEP)
    return jnp.clip(places, 0, _NUM_CELLS - 1).astype(jnp.int32)
