"""Reach the posterior without one fold by SMC, as the power of its likelihood falls from 1 to 0.

The fold's predictive density is the ratio of the evidences at the two ends. The weights on the way
have heavy tails, so that ratio is bridged between the ends themselves, after a fitted map has laid
one posterior over the other (Meng and Schilling, "Warp bridge sampling").
"""

import numpy as np
from jax import Array
from scipy import special

from .._backend import on_numpy, split
from .._results import evenly_spaced
from .._running import EitherWay
from .._sampler import Plan
from ..estimators import standard_error
from ..paths import ess_step
from ..phases import Leg, carried, closely_fitted, first_leg, next_leg, roughly_fitted
from ._posteriors import Estimate, Posteriors, heights_of, taken

_ESS_FRACTION, _MAX_STAGES = 0.2, 30
_EFFORT_ON_THE_WAY, _MAX_EFFORT = 0.3, 4.0  # in the usual steps of a chain
_DRAWS_PER_CHAIN = 2.5  # independent ones, of the ratio of the two posteriors
_MAX_LEGS = 8
_EVALUATIONS_PER_FOLD = 40_000  # about

_first, _next, _carried = EitherWay(first_leg), EitherWay(next_leg), EitherWay(carried)
_roughly, _closely = EitherWay(roughly_fitted), EitherWay(closely_fitted)


class Bridges:
    """So many, which begin in the same metric."""

    def __init__(self, key: Array, posteriors: Posteriors, count: int) -> None:
        self._posteriors, plan = posteriors, posteriors.whole
        self._total = np.float32(count * _EVALUATIONS_PER_FOLD)
        order = evenly_spaced(np.ones(posteriors.heights.size), plan.num_particles)
        leg = _first(plan, taken(posteriors.draws, order.reshape(plan.num_chains, -1).T.ravel()))
        # A reference lies too close to the points that it was fitted to, so these are new ones.
        self._start = self._paid(_closely(plan, self._continued(key, plan, self._paid(leg), 1.0)))

    def estimate(
        self, key: Array, fold: int, terms: np.ndarray, goal: float, bearable: float
    ) -> Estimate | None:
        """With the goal's error, or at least a bearable one. `terms` are the fold's."""
        keys, plan, effort = iter(split(key, 2 * _MAX_LEGS)), self._posteriors.at(fold, 0.0), 1.0
        if (leg := self._descended(next(keys), fold, terms)) is None:
            return None
        while True:
            leg = self._continued(next(keys), plan, leg, effort)
            warps, upper, lower = self._better_way(plan, leg)
            if not leg.drifts and _has_mixed(lower):
                break
            if (effort := 2 * effort) > _MAX_EFFORT:
                return None
            leg = self._paid(_closely(plan, leg))
        for count in range(1, _MAX_LEGS + 1):
            found = Estimate.bridged(upper, lower)
            if not found.variance * count / _MAX_LEGS < bearable**2:
                return None
            enough = max(goal, standard_error(found.deviations))
            if found.variance < enough**2 or count == _MAX_LEGS:
                break
            leg = self._continued(next(keys), plan, leg, effort)
            lower = np.hstack([lower, self._at_chains(plan, leg, warps)])
        return found

    def _descended(self, key: Array, fold: int, terms: np.ndarray) -> Leg | None:
        """Chains at the power 0. Nothing on the way needs to be exact."""
        posteriors, leg, power = self._posteriors, self._start, 1.0
        points, slopes = posteriors.draws, terms.ravel().astype(float)
        for own in split(key, _MAX_STAGES):
            zeros, limit = np.zeros(slopes.size), np.float32(power)
            step = float(on_numpy(ess_step, zeros, -slopes, _ESS_FRACTION, limit))
            power = power - step if step < 0.999 * power else 0.0
            plan, effort = posteriors.at(fold, power), _EFFORT_ON_THE_WAY if power else 1.0
            starts = taken(points, evenly_spaced(special.softmax(-step * slopes), plan.num_chains))
            leg = _next(plan, own, leg, starts, np.float32(effort), self._total)
            if not power:
                return self._paid(_closely(plan, leg))
            leg, points = self._paid(_roughly(plan, leg)), leg.particles.point
            rest = posteriors.heights_at(posteriors.at(fold, 0.0), points)
            slopes = (heights_of(leg.particles) - rest) / power
        return None

    def _better_way(self, plan: Plan, leg: Leg) -> tuple[bool, np.ndarray, np.ndarray]:
        """Whether to warp, and the log ratios on both sides. In many dimensions a map is noisy."""
        ways = [
            (x, self._at_draws(plan, leg, x), self._at_chains(plan, leg, x)) for x in (True, False)
        ]
        return min(ways, key=lambda way: Estimate.bridged(*way[1:]).error)

    def _at_draws(self, plan: Plan, leg: Leg, warps: bool) -> np.ndarray:
        """The log ratio at the run's draws, by [block, draw]."""
        posteriors, references = (
            self._posteriors,
            (self._start.target.reference, leg.target.reference),
        )
        points = posteriors.draws
        moved, log_jacobian = _carried(plan, points, *references) if warps else (points, 0)
        ratios = posteriors.heights - posteriors.heights_at(plan, moved) - np.asarray(log_jacobian)
        return ratios.reshape(posteriors.num_blocks, -1)

    def _at_chains(self, plan: Plan, leg: Leg, warps: bool) -> np.ndarray:
        """The same at the chains without the fold, by [chain, state]."""
        posteriors, references = (
            self._posteriors,
            (leg.target.reference, self._start.target.reference),
        )
        points = leg.particles.point
        moved, log_jacobian = _carried(plan, points, *references) if warps else (points, 0)
        ratios = posteriors.heights_at(posteriors.whole, moved) - heights_of(leg.particles)
        return (ratios + np.asarray(log_jacobian)).reshape(-1, plan.num_chains).T

    def _continued(self, key: Array, plan: Plan, leg: Leg, effort: float) -> Leg:
        ends = taken(leg.particles.point, np.arange(-plan.num_chains, 0))
        return self._paid(_next(plan, key, leg, ends, np.float32(effort), self._total))

    def _paid(self, leg: Leg) -> Leg:
        self._posteriors.num_evaluations += int(leg.evaluations)
        return leg._replace(evaluations=0 * leg.evaluations)


def _has_mixed(ratios: np.ndarray) -> bool:
    """By ranks, since they may have a heavy tail."""
    ranks = np.searchsorted(np.sort(ratios, axis=None), ratios)
    return bool(ranks.var() >= _DRAWS_PER_CHAIN * ranks.mean(axis=1).var(ddof=1))
