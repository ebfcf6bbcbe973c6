"""The posteriors in which one fold's likelihood has a lower power, and estimates from them."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import numpy as np

from .._backend import resident
from .._core import Particles, Point
from .._models import FlatModel, with_powers
from .._running import EitherWay
from .._sampler import Plan
from ..estimators import by_bridge, by_smoothed_weights, standard_error
from ..phases import plan_of_legs
from ._folds import Folds

# An estimate of a Pareto shape errs low. More is allowed with a small error, or with small weights.
_LIGHT_TAIL, _PRECISE_TAIL, _USABLE_TAIL = 0.35, 0.45, 0.7
_PRECISE, _SMALL_WEIGHT = 0.015, math.log(5)  # the second over their mean
_LEAST_OVERLAP = 0.05


class Estimate(NamedTuple):
    """log p(fold | the rest), from log ratios of the posteriors with it and without, by block."""

    value: float
    deviations: np.ndarray  # of the blocks of the run's own draws, which all folds share
    variance: float  # the rest of its error, which is infinite if it is not reliable

    @classmethod
    def weighted(cls, ratios: np.ndarray) -> tuple[Self, float]:
        """From draws of the first alone. Also the Pareto shape of the weights."""
        value, (deviations,), shape = by_smoothed_weights(ratios)
        are_even = value - ratios.min() < _SMALL_WEIGHT
        limit = _PRECISE_TAIL if standard_error(deviations) < _PRECISE else _LIGHT_TAIL
        is_reliable = shape < (_USABLE_TAIL if are_even else limit)
        return cls(value, deviations, 0.0 if is_reliable else math.inf), shape

    @classmethod
    def bridged(cls, with_fold: np.ndarray, without: np.ndarray) -> Self:
        """From draws of both."""
        value, (deviations, own), overlap = by_bridge(with_fold, without)
        variance = standard_error(own) ** 2 if overlap > _LEAST_OVERLAP else math.inf
        return cls(value, deviations, variance)

    @property
    def error(self) -> float:
        return math.sqrt(standard_error(self.deviations) ** 2 + self.variance)


class Posteriors:
    """They share their compiled programs, and the run's draws, which come in so many blocks."""

    def __init__(self, model: FlatModel, folds: Folds, draws: Point, num_blocks: int) -> None:
        model = jax.device_put(jax.tree.map(resident, model))  # once, and not for each posterior
        self._plan, self._folds, self.num_evaluations = plan_of_legs(model), folds, 0
        self.whole, self.draws, self.num_blocks = self.at(0, 1.0), draws, num_blocks

    @functools.cached_property
    def heights(self) -> np.ndarray:
        """The log density of the whole posterior at the draws."""
        return self.heights_at(self.whole, self.draws)

    def at(self, fold: int | list[int], power: float) -> Plan:
        """That in which the fold, or each of several, has this power."""
        model = self._plan.model
        joint = with_powers(model.joint, jax.device_put(self._folds.powers(fold, power)))
        return replace(self._plan, model=replace(model, joint=joint))

    def heights_at(self, plan: Plan, points: Point) -> np.ndarray:
        """Its unnormalised log density."""
        return heights_of(
            self.evaluated(replace(plan, model=plan.model.without_gradient()), points)
        )

    def evaluated(self, plan: Plan, points: Point) -> Particles:
        """With gradients, if the model has them."""
        count = points.position.shape[1]
        if spare := -count % (2 * plan.model.slice_size) * (not plan.model.joint.on_host):
            points = taken(points, np.arange(count + spare) % count)  # so one program serves all
        self.num_evaluations += count + spare
        return jax.tree.map(lambda x: np.asarray(x)[..., :count], _evaluated(plan, points))


def heights_of(particles: Particles) -> np.ndarray:
    """In 64 bits."""
    return np.asarray(particles.log_prior, float) + np.asarray(particles.log_likelihood)


def taken(points: Point, indices: np.ndarray) -> Point:
    """In NumPy's arrays."""
    return jax.tree.map(lambda x: np.asarray(x)[:, indices], points)


@EitherWay
def _evaluated(plan: Plan, points: Point) -> Particles:
    return plan.model.evaluate(points)[0]
