"""Weights for a fold that has parameters of its own, as a group has its effect.

Without the fold, those few are far wider, and all the others hardly change. Given the others, each
draw's own are mapped from a normal fit to their law with the fold to one without it. That is a
bijection, so the weights are exact, and little is left for them to correct.
"""

from typing import NamedTuple

import numpy as np

from .._core import Point
from .._sampler import Plan
from ..estimators import standard_error
from ._posteriors import Estimate, Posteriors, taken

_MOST_OWN = 6
_OWN_SHARE = 0.3  # of the square of a coordinate's likelihood gradient
# With the fold, the log density must fall by less than this at the nearer distance, and without it
# by more at the further. A normal's falls by 4.5 and by 12.5.
_NEAR, _FAR, _FALL, _PROBES = 3.0, 5.0, 8.0, 16
_DRAWS, _MOST_DRAWS = 1024, 8192
_HOPELESS_TAIL = 0.5  # a Pareto shape


class _Normal(NamedTuple):
    """One for each draw, with the precision root @ root.T."""

    mean: np.ndarray
    root: np.ndarray
    exists: np.ndarray


class Shifts:
    """They need gradients."""

    def __init__(self, posteriors: Posteriors) -> None:
        self._posteriors, position = posteriors, posteriors.draws.position
        count = posteriors.whole.num_chains
        self._some = taken(posteriors.draws, np.arange(count) * position.shape[1] // count)
        self._slopes = np.asarray(
            posteriors.evaluated(posteriors.whole, self._some).likelihood_gradient
        )
        self._middle, self._spread = np.median(position, axis=1), np.std(position, axis=1)

    def estimate(self, fold: int, goal: float) -> Estimate | None:
        """From as many draws as the goal's error takes, or None if the weights are not reliable."""
        posteriors, plan = self._posteriors, self._posteriors.at(fold, 0.0)
        if not 0 < (own := self._own_coordinates(plan)).size <= _MOST_OWN:
            return None
        blocks = np.arange(posteriors.heights.size).reshape(posteriors.num_blocks, -1)
        blocks = blocks[:, np.random.default_rng(fold).permutation(blocks.shape[1])]
        width, ratios = -(-_DRAWS // len(blocks)), []
        for begin in range(0, min(blocks.shape[1], _MOST_DRAWS // len(blocks)), width):
            indices = blocks[:, begin : begin + width]
            points = taken(posteriors.draws, indices.ravel())
            old, new = (self._given_the_rest(x, own, points) for x in (posteriors.whole, plan))
            if not begin and not self._tails_match(plan, own, points, old, new):
                return None
            moved = self._moved_heights(plan, own, points, old, new)
            ratios.append(posteriors.heights[indices] - moved.reshape(indices.shape))
            found, shape = Estimate.weighted(np.hstack(ratios))
            if found.error < goal:
                return found
            at_best = standard_error(found.deviations) * (len(ratios) * _DRAWS / _MOST_DRAWS) ** 0.5
            if begin and (shape > _HOPELESS_TAIL or at_best > 2 * goal):
                break
        return found if found.error < 2 * goal else None

    def _own_coordinates(self, plan: Plan) -> np.ndarray:
        rest = np.asarray(self._posteriors.evaluated(plan, self._some).likelihood_gradient)
        own, others = (np.mean(np.square(x), axis=1) for x in (self._slopes - rest, rest))
        shares = np.divide(own, own + others, out=np.zeros_like(own), where=own > 0)
        return np.flatnonzero(shares > _OWN_SHARE)

    def _tails_match(
        self, plan: Plan, own: np.ndarray, points: Point, old: _Normal, new: _Normal
    ) -> bool:
        """No weight shows the mass that the map leaves out, so the tails are probed."""
        short = self._falls(self._posteriors.whole, own, points, old, _NEAR).max() > _FALL
        return not short and self._falls(plan, own, points, new, _FAR).min() > _FALL

    def _falls(
        self, plan: Plan, own: np.ndarray, points: Point, normal: _Normal, reach: float
    ) -> np.ndarray:
        """Those of the log density, so many standard deviations out along each axis."""
        some = np.arange(_PROBES) * len(normal.mean) // _PROBES
        steps = reach * np.hstack([np.zeros((own.size, 1)), np.eye(own.size), -np.eye(own.size)])
        places = normal.mean[some] + np.linalg.solve(normal.root[some].mT, steps)
        probes = taken(points, np.repeat(some, steps.shape[1]))
        probes.position[own] = np.hstack(places)
        heights = self._posteriors.heights_at(plan, probes).reshape(_PROBES, -1)
        with np.errstate(invalid="ignore"):
            return np.median(heights[:, :1] - heights[:, 1:], axis=0)

    def _moved_heights(
        self, plan: Plan, own: np.ndarray, points: Point, old: _Normal, new: _Normal
    ) -> np.ndarray:
        """The log density without the fold where the map takes the points, with its Jacobian."""
        before, exists = points.position[own].T[..., None], old.exists & new.exists
        after = new.mean + np.linalg.solve(new.root.mT, old.root.mT @ (before - old.mean))
        points.position[own] = np.where(exists, after[..., 0].T, points.position[own])
        log_jacobian = exists * np.log(np.linalg.det(old.root) / np.linalg.det(new.root))
        return self._posteriors.heights_at(plan, points) + log_jacobian

    def _given_the_rest(self, plan: Plan, own: np.ndarray, points: Point) -> _Normal:
        """From gradients at fixed values of the own coordinates, so that it does not read them."""
        count, spread = points.position.shape[1], self._spread[own]
        probes = taken(points, np.tile(np.arange(count), own.size + 1))
        corners = self._middle[own, None] + spread[:, None] * np.eye(own.size, own.size + 1, 1)
        probes.position[own] = np.repeat(corners, count, axis=1)
        found = self._posteriors.evaluated(plan, probes).gradient(1, 1)
        slopes = np.asarray(found[own], float).reshape(own.size, -1, count).transpose(2, 0, 1)
        precision = (slopes[..., :1] - slopes[..., 1:]) / spread
        precision = (precision + precision.mT) / 2
        exists = np.linalg.eigvalsh(precision * spread * spread[:, None])[:, 0] > 1e-8
        precision[~exists] = np.eye(own.size)
        mean = corners[:, :1] + np.linalg.solve(precision, slopes[..., :1])
        return _Normal(mean, np.linalg.cholesky(precision), exists)
