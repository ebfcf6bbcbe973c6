"""The forms in which importance sampling sees bounded coordinates. Points are columns."""

from dataclasses import replace
from typing import Self

import numpy as np
from jax import Array

from .._backend import at, log_sigmoid, precision, pytree, sigmoid, static, xp
from .._core import average, mean_deviation

# logit(Phi(z)) is z sqrt(8 / pi + z^2 / 4) to within 1%, and this has an inverse in closed form.
_SLOPE_SQUARED = 8 / np.pi
_ROUNDINGS = 256  # that the spread of a linear form must span


@pytree
class Probits:
    """It turns a phase's mass away from its bounds, and gives each bounded coordinate two forms.

    A probit makes a uniform prior normal. A linear form keeps the shapes of the user's ridges.
    """

    turns: Array  # (periodic coordinates, 1)
    coarse: Array  # (dimension, 1): where a linear form would be rounded, and the probit stands in
    bounded: tuple[int, ...] = static()
    periodic: tuple[int, ...] = static()

    def refit(self, position: Array, weights: Array) -> Self:
        """Put each periodic coordinate's circular mean in the middle of its interval."""
        angles = 2 * xp.pi * (sigmoid(position[np.array(self.periodic, int)]) - 0.5)
        means = xp.arctan2(average(weights, xp.sin(angles)), average(weights, xp.cos(angles)))
        turns = -means[:, None] / (2 * xp.pi)
        spreads = mean_deviation(weights, xp.tanh(self._turned(position, turns)[0] / 2) / 2)
        return replace(self, turns=turns, coarse=spreads[:, None] < _ROUNDINGS * precision())

    def forward(self, position: Array) -> tuple[Array, Array]:
        logits, log_slope = self._turned(position, self.turns)
        squared_ratio = (_SLOPE_SQUARED + xp.sqrt(_SLOPE_SQUARED**2 + logits**2)) / 2
        slopes = xp.sqrt(squared_ratio) / (2 * squared_ratio - _SLOPE_SQUARED)
        mask, share_slopes = self._mask(position), log_sigmoid(logits) + log_sigmoid(-logits)
        probits, slopes = logits / xp.sqrt(squared_ratio), xp.log(slopes)
        both = xp.stack([probits, xp.where(self.coarse, probits, xp.tanh(logits / 2) / 2)])
        share_slopes = xp.where(self.coarse, slopes, share_slopes)
        log_slopes = xp.where(mask, xp.stack([slopes, share_slopes]), 0)
        return xp.where(mask, both, position), log_slope + xp.sum(log_slopes, axis=1)

    def back(self, values: Array, linear: Array) -> Array:
        """A linear value beyond the bounds gives NaN."""
        logits = values * xp.sqrt(_SLOPE_SQUARED + values**2 / 4)
        logits = xp.where(linear & ~self.coarse, 2 * xp.arctanh(2 * values), logits)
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
