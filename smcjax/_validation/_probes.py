"""Find the folds without which the posterior has mass far from every draw.

No weight can show that mass. It lies behind a wall that one fold holds up, or in a mode that one
fold rules out. So the folds are also read at points that lie further out than the draws, and at the
tops of the hills that scouts find.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, compiled, split, xp
from .._core import Point
from .._models import FlatModel, log_prior_at
from .._results import evenly_spaced
from .._running import EitherWay
from .._sampler import Plan
from ..phases import find
from ._posteriors import Posteriors, taken

_USUAL, _FAR, _WIDENING = 256, 768, 3.0
_SCOUTS, _HILLS = 256, 32
_MOST_DIMENSIONS = 32  # in more, scouts do not reach the tops
_WALL, _GULF = 1e4, 10.0  # falls in the log-likelihood of a fold
_LOWEST = -1e8  # which stands for -inf in a sum


class Probes(NamedTuple):
    """As users see them. The first are draws, and the next are draws that have been spread out."""

    values: PyTree
    log_prior: np.ndarray

    @classmethod
    def of(cls, key: Array, model: FlatModel, draws: Point, posteriors: Posteriors | None) -> Self:
        """`posteriors` is for the scouts."""
        count = draws.position.shape[1]
        usual, far = (taken(draws, evenly_spaced(np.ones(count), x)) for x in (_USUAL, _FAR))
        near = jax.tree.map(lambda *x: np.hstack(x), usual, far)
        found = _read(model, jax.tree.map(lambda *x: np.hstack(x), usual, _spread(far)), near)
        if posteriors is not None and posteriors.whole.model.dimension <= _MOST_DIMENSIONS:
            *hills, cost = _scouted(posteriors.whole, key)
            posteriors.num_evaluations += int(cost)
            found = jax.tree.map(lambda *x: np.concatenate(x), found, tuple(hills))
        return cls(*jax.device_get(found))

    def hiding(self, terms: np.ndarray, at_draws: np.ndarray, is_whole: bool) -> np.ndarray:
        """Which folds do so, given their log-likelihoods at the probes and at all draws.

        Modes show only if these folds are the whole likelihood.
        """
        terms = np.fmax(terms.astype(float), _LOWEST)
        falls = at_draws.min(axis=0) - terms
        walls = (falls > _WALL) & (np.sum(falls > _WALL, axis=1, keepdims=True) == 1)
        rest = (self.log_prior + terms.sum(axis=1))[:, None] - terms
        modes = (falls > _GULF) & (rest > np.quantile(rest[:_USUAL], 0.1, axis=0))
        return walls[: _USUAL + _FAR].any(axis=0) | is_whole & modes[_USUAL + _FAR :].any(axis=0)


def _spread(points: Point) -> Point:
    """Integers move in every other one, since a label that does so leaves the prior."""
    middle = np.median(points.position, axis=1, keepdims=True)
    position = middle + _WIDENING * (points.position - middle)
    if (integers := points.discrete) is None:
        return Point(position)
    middle = np.median(integers, axis=1, keepdims=True)
    steps = np.round((_WIDENING - 1) * (integers - middle)) + np.resize([0, -1, 0, 1], _FAR)
    return Point(position, (integers + steps * (np.arange(_FAR) % 2)).astype(integers.dtype))


@compiled()
def _read(model: FlatModel, points: Point, spare: Point) -> tuple[PyTree, Array]:
    """A point that the prior rules out gives way to its spare."""
    allowed = jnp.isfinite(model.map(log_prior_at, points))
    points = jax.tree.map(lambda x, y: jnp.where(allowed, x, y), points, spare)
    return model.constrain(points), model.map(log_prior_at, points)


@EitherWay
def _scouted(plan: Plan, key: Array) -> tuple[PyTree, Array, Array]:
    """The scouts' starts that the prior allows, and their best ends. Also the evaluations."""
    model, (draw_key, climb_key) = plan.model, split(key)
    draws, cost = model.populate(draw_key, _SCOUTS)
    hills, more = find(num_scouts=_SCOUTS).scout(climb_key, model, draws, _HILLS)
    both = jax.tree.map(lambda *x: xp.hstack(x), hills, draws).take(np.arange(_SCOUTS))
    both = both.where(xp.isfinite(both.log_prior), hills.take(np.zeros(_SCOUTS, int)))
    return model.constrain(both.point), both.log_prior, (cost + more).evaluations
