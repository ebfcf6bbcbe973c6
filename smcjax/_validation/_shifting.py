"""Weights for a fold that has parameters of its own, as a group has its effect.

Without the fold, those few are far wider, and all the others hardly change. Given the others, each
draw's own are mapped from a normal fit to their law with the fold to one without it. That is a
bijection, so the weights are exact, and little is left for them to correct.

Where the folds' own parameters are independent given the others, one set of gradients gives the
fits of all folds. If they are not, the map is still a bijection, but a poor one, and a fold whose
weights show that gets a fit of its own.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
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
_ROUNDING = 1e-3  # of a log density
_MOST_SHARED = 2**25  # numbers in the gradients that all folds share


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

    def estimates(self, folds: Iterable[int], goal: float) -> dict[int, Estimate]:
        """Those whose weights are reliable."""
        owns = {fold: self._own_coordinates(fold) for fold in folds}
        owns = {fold: own for fold, own in owns.items() if 0 < own.size <= _MOST_OWN}
        apart, shared = self._shared_slopes(owns)
        found = {fold: self._estimate(fold, owns[fold], goal, shared) for fold in apart}
        found = {x: found.get(x) or self._estimate(x, own, goal) for x, own in owns.items()}
        return {fold: x for fold, x in found.items() if x}

    def _shared_slopes(self, owns: dict[int, np.ndarray]) -> tuple[list[int], list[np.ndarray]]:
        """If it pays, the folds that share no coordinate, and the slopes with them and without."""
        posteriors, uses = self._posteriors, Counter(x for own in owns.values() for x in own)
        apart = {fold: own for fold, own in owns.items() if all(uses[x] == 1 for x in own)}
        position, most = posteriors.draws.position, max(map(len, apart.values()), default=0)
        if len(apart) * _DRAWS < position.shape[1] or (most + 1) * position.size > _MOST_SHARED:
            return [], []
        plans = posteriors.whole, posteriors.at(list(apart), 0.0)
        return list(apart), [
            self._at_corners(x, [*apart.values()], posteriors.draws) for x in plans
        ]

    def _estimate(
        self, fold: int, own: np.ndarray, goal: float, shared: Sequence[np.ndarray] = ()
    ) -> Estimate | None:
        """From as many draws as the goal's error takes, or None if the weights are not reliable."""
        posteriors, plan = self._posteriors, self._posteriors.at(fold, 0.0)
        blocks = np.arange(posteriors.heights.size).reshape(posteriors.num_blocks, -1)
        blocks = blocks[:, np.random.default_rng(fold).permutation(blocks.shape[1])]
        width, ratios = -(-_DRAWS // len(blocks)), []
        for begin in range(0, min(blocks.shape[1], _MOST_DRAWS // len(blocks)), width):
            indices = blocks[:, begin : begin + width]
            points = taken(posteriors.draws, indices.ravel())
            slopes = [x[own, : own.size + 1][..., indices.ravel()] for x in shared] or [
                self._at_corners(x, [own], points)[own] for x in (posteriors.whole, plan)
            ]
            old, new = (self._given_the_rest(own, x) for x in slopes)
            if not begin and not self._tails_match(plan, own, points, old, new):
                return None
            moved = self._moved_heights(plan, own, points, old, new)
            ratios.append(posteriors.heights[indices] - moved.reshape(indices.shape))
            found, shape = Estimate.weighted(so_far := np.hstack(ratios))
            if np.ptp(so_far) < _ROUNDING:  # an exact map, so the shape is that of noise
                return found._replace(variance=0.0)
            if found.error < goal:
                return found
            at_best = standard_error(found.deviations) * (len(ratios) * _DRAWS / _MOST_DRAWS) ** 0.5
            if begin and (shape > _HOPELESS_TAIL or at_best > 2 * goal):
                break
        return found if found.error < 2 * goal else None

    def _own_coordinates(self, fold: int) -> np.ndarray:
        plan = self._posteriors.at(fold, 0.0)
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

    def _at_corners(self, plan: Plan, owns: list[np.ndarray], points: Point) -> np.ndarray:
        """Gradients by [coordinate, corner, point], which do not read the own coordinates."""
        count, width = points.position.shape[1], max(map(len, owns)) + 1
        probes = taken(points, np.tile(np.arange(count), width))
        for own in owns:
            corners = self._middle[own, None] + self._spread[own, None] * np.eye(own.size, width, 1)
            probes.position[own] = np.repeat(corners, count, axis=1)
        found = self._posteriors.evaluated(plan, probes).gradient(1, 1)
        return np.asarray(found).reshape(-1, width, count)

    def _given_the_rest(self, own: np.ndarray, slopes: np.ndarray) -> _Normal:
        """From the slopes of the own coordinates at their corners."""
        slopes, spread = slopes.astype(float).transpose(2, 0, 1), self._spread[own]
        precision = (slopes[..., :1] - slopes[..., 1:]) / spread
        precision = (precision + precision.mT) / 2
        exists = np.linalg.eigvalsh(precision * spread * spread[:, None])[:, 0] > 1e-8
        precision[~exists] = np.eye(own.size)
        mean = self._middle[own, None] + np.linalg.solve(precision, slopes[..., :1])
        return _Normal(mean, np.linalg.cholesky(precision), exists)
