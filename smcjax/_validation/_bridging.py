"""Reach the posterior without one fold by SMC, as the power of its likelihood falls from 1 to 0.

Each ratio of evidences along the way is bridged between the chains on its two sides. Weights alone
would not do, since they have heavy tails on the way to a wider posterior.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .._backend import PyTree, on_numpy, split
from .._core import Point
from .._models import FlatModel, Likelihood, whole_of
from .._results import evenly_spaced
from .._running import EitherWay
from .._sampler import Plan
from ..estimators import by_bridge, standard_error
from ..paths import ess_step
from ..phases import Guide, first_guide, leg, plan_of_legs
from ._folds import Folds

_ESS_FRACTION = 0.5
_MAX_STAGES = 60
_DRAWS_PER_CHAIN = 2.5  # independent ones, of the fold's log-likelihood
_GROWTH, _MAX_EFFORT = 4, 64  # of the chains' length, if they are worth less
_EVALUATIONS_PER_FOLD = 30_000  # about


class Estimate(NamedTuple):
    """log p(fold | the rest)."""

    value: float
    deviations: np.ndarray  # of the blocks of the run's own draws, which all folds share
    variance: float  # the rest of its error

    @property
    def error(self) -> float:
        return math.sqrt(standard_error(self.deviations) ** 2 + self.variance)


class Bridges:
    """They begin at the same draws, in the same metric."""

    def __init__(self, model: FlatModel, points: Point, folds: Folds, num_bridges: int) -> None:
        self._plan, self._points, self._folds = plan_of_legs(model), points, folds
        self._expected = float(num_bridges * _EVALUATIONS_PER_FOLD)
        size, count = self._plan.num_particles, self._plan.num_chains
        order = evenly_spaced(np.ones(points.position.shape[1]), size).reshape(count, -1).T.ravel()
        self._guide, spent = _first_guide(self._plan, _taken(points, order))
        self.num_evaluations = int(spent)

    def estimate(self, key: Array, fold: int, terms: np.ndarray, goal: float) -> Estimate | None:
        """With about this error, or None if the chains do not mix. `terms` are at the draws."""
        effort, keys = 1, iter(split(key, _MAX_EFFORT))
        while (pilot := self._pass(next(keys), fold, terms, effort)) is None:
            if (effort := effort * _GROWTH) > _MAX_EFFORT / _GROWTH:
                return None
        passes = [pilot]
        for _ in range(min(round(pilot.variance / goal**2), _MAX_EFFORT // effort) - 1):
            passes.append(self._pass(next(keys), fold, terms, effort, checked=False) or pilot)
        values, deviations, variances = (np.mean(x, axis=0) for x in zip(*passes, strict=True))
        return Estimate(float(values), deviations, float(variances) / len(passes))

    def _pass(
        self, key: Array, fold: int, terms: np.ndarray, effort: int, checked: bool = True
    ) -> Estimate | None:
        count, points, guide = self._plan.num_chains, self._points, self._guide
        power, ratios, own = 1.0, [], np.zeros(0)
        for stage_key in split(key, _MAX_STAGES):
            step = _step(terms.ravel(), power)
            power = max(power - step, 0.0)
            weights = special.softmax(-step * terms.ravel().astype(float))
            starts = _taken(points, _drawn(stage_key, weights, count))
            inputs = stage_key, guide, starts, np.float32(effort), np.float32(self._expected)
            left_out = {name: x == fold for name, x in self._folds.indices.items()}
            points, own, guide, spent = _stage(self._at(fold, power), left_out, *inputs)
            self.num_evaluations += int(spent)
            points = _taken(points, np.arange(own.size).reshape(-1, count).T.ravel())
            own = np.asarray(own).reshape(-1, count).T
            if checked and not _has_mixed(own):
                return None
            ratios.append(by_bridge(terms, own, step))
            terms = own
            if not power:
                self._guide = self._guide._replace(tuning=guide.tuning)
                return _summed(ratios)
        return None

    def _at(self, fold: int, power: float) -> Plan:
        model = self._plan.model
        whole = whole_of(model.joint).with_powers(self._folds.powers(fold, power))  # type: ignore[attr-defined]
        joint = model.joint.around(whole) if hasattr(model.joint, "around") else whole
        return replace(self._plan, model=replace(model, joint=joint))


def _summed(ratios: list[PyTree]) -> Estimate:
    """The chains of one stage enter the ratios on both of its sides."""
    shared, *above = (x.deviations[0] for x in ratios)
    stages = (x.deviations[1] + y for x, y in zip(ratios, [*above, 0], strict=True))
    variance = sum(standard_error(x) ** 2 for x in stages)
    return Estimate(sum(x.value for x in ratios), shared, variance)


def _step(terms: np.ndarray, power: float) -> float:
    found = on_numpy(ess_step, np.zeros(terms.size), -terms, _ESS_FRACTION, np.float32(power))
    return power if found > 0.999 * power else float(found)


def _drawn(key: Array, weights: np.ndarray, count: int) -> np.ndarray:
    shift = np.random.default_rng(np.asarray(jax.random.key_data(key))).random()
    sums = np.cumsum(weights)
    return np.searchsorted(sums, (np.arange(count) + shift) / count * sums[-1])


def _has_mixed(terms: np.ndarray) -> bool:
    """By ranks, since the terms of a fold that is left out have a heavy tail."""
    if not np.all(terms > -np.inf):
        return False
    ranks = np.searchsorted(np.sort(terms, axis=None), terms)
    return bool(ranks.var() >= _DRAWS_PER_CHAIN * ranks.mean(axis=1).var(ddof=1))


def _taken(points: Point, indices: np.ndarray) -> Point:
    return jax.tree.map(lambda x: np.asarray(x)[:, indices], points)


_first_guide = EitherWay(first_guide)


@EitherWay
def _stage(plan: Plan, left_out: PyTree, *inputs: PyTree) -> tuple[Point, Array, Guide, Array]:
    particles, guide, spent = leg(plan, *inputs)
    terms = plan.model.map(_left_out_terms, particles.point, left_out)
    return particles.point, terms, guide, spent + terms.size


def _left_out_terms(model: FlatModel, left_out: PyTree, point: Point) -> Array:
    likelihood: Likelihood = model.joint.likelihood  # type: ignore[assignment]
    terms = likelihood(model.joint.constrain(model.layout.unflatten(point))).log_terms
    return sum((jnp.sum(terms[x], where=own) for x, own in left_out.items()), start=jnp.zeros(()))
