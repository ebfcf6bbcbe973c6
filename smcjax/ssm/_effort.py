"""Add effort to a filter until its likelihood is precise: more particles, or a twist.

Costs are estimated from the model's program, so that a clock seldom changes what a key gives.
"""

import functools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, as_threefry, folded, is_traced, lane_keys, nanoseconds, repeated
from .._core import Flag, Status
from .._models import Function, entry_point
from ._families import GREATEST_VARIANCE
from ._feynman_kac import FeynmanKac, Filtering, Step
from ._filter_programs import filter_run
from ._filter_results import FilterResult
from ._means import ERRORS, GREATEST_ERROR, HARMLESS, Figures, by_guides, by_kalman
from ._scan import Scan
from ._series import at, length
from ._twisted import Twist, Twisted
from ._twisting import can_twist, find_sole_peak, guide_about

Goal = tuple[float, float]  # a standard error, and the seconds that one run may take to reach it

_QUICK: Goal = 0.1, 2.0
_PATIENT: Goal = 0.5, 30.0
_MEANS_ERROR = 0.1  # in standard deviations
_SECONDS_FOR_A_TARGET = 300.0
_GROWTH, _MARGIN = 4, 1.3  # few sizes mean few compilations
_BLIND_GROWTH = 16  # where the error is too large to say how many particles would do
_MOST_BYTES, _BYTES_A_SECOND = 2**30, 2**25  # of particles. A history also slows its smoothing
_MANY, _TURNS = 1024, 2  # particles, and turns of a loop, which is mostly a draw by rejection
_OVERHEAD, _SLACK = 0.1, 8  # the seconds, and the factor, by which a run may pass its estimate
_COPIES = 8  # of the particles, which a step holds at once


def precise_run(
    scan: Scan, key: Array, series: PyTree, fn: Function | None, history: bool, target: Any
) -> FilterResult:
    """The scan's own run if that is precise or traced, and otherwise a better one."""
    result = filter_run(scan, key, series, fn, num_times=length(series), history=history)
    if not is_traced(result.log_likelihood):
        goals = [_QUICK, _PATIENT] if target is None else [(float(target), _SECONDS_FOR_A_TARGET)]
        result = _Runs(scan, as_threefry(key), series, fn, history).improved(result, goals)
    if target is None:
        return result
    short = result.ok & ~(result.log_likelihood_se <= target)
    return replace(result, status=jnp.where(short, jnp.int32(Status.BUDGET_SPENT), result.status))


def seconds_per_particle(process: FeynmanKac, steps: Step) -> float:
    """What one of many takes on a CPU over the whole series, to within a factor of about five."""
    key, step = jax.random.key(0), process.prepared(None, jnp.zeros(1), at(steps, 0))

    def advance(states: PyTree) -> PyTree:
        move = jax.vmap(process.move, (0, 0, None, None))
        return move(lane_keys(key, _MANY), states, step, None), process.log_look_ahead(states, step)

    states = jax.eval_shape(lambda: repeated(_MANY, process.move(key, None, step, None)[0]))
    return length(steps) * nanoseconds(jax.make_jaxpr(advance)(states), turns=_TURNS) / _MANY / 1e9


@dataclass(frozen=True)
class _Runs:
    """Runs of one process on one series, each with a key of its own."""

    scan: Scan
    key: Array
    series: PyTree
    fn: Function | None
    history: bool

    def improved(self, first: FilterResult, goals: Sequence[Goal]) -> FilterResult:
        """More particles if they come cheaply, and otherwise a twist if one helps."""
        error = goals[0][0]
        if _error(first) <= error or int(first.status) == Status.INFINITE_LIKELIHOOD:
            return first
        is_cheap = _error(first) ** 2 < GREATEST_VARIANCE
        is_cheap = is_cheap and _size_for(first, error) <= self._most_particles(first, _QUICK[1])
        twisted = None if is_cheap else self._twisted(first, goals)
        return twisted or self._enlarged(first, goals if first.ok else [_QUICK])

    def _twisted(self, plain: FilterResult, goals: Sequence[Goal]) -> FilterResult | None:
        process, steps = self.scan.process, Step.through(self.series)
        if not isinstance(process, Filtering) or not can_twist(process, steps):
            return None
        peak, is_sole = find_sole_peak(folded(self.key, jnp.int32(-2)), process, steps)
        if not is_sole:
            return None
        ahead = self._by(peak.twist, -3)
        first = ahead._run(self.scan.num_particles)
        # An unbiased estimate may be far too low, but it is seldom far too high.
        spread = jnp.sqrt(plain._cloud.variance + first._cloud.variance)
        missed = plain.log_likelihood - first.log_likelihood > ERRORS * spread + HARMLESS
        if missed or not _error(first) < _error(plain):
            return None
        twisted = ahead._enlarged(first, goals)
        bare = replace(twisted, history=None, _source=None)
        figures = by_kalman(folded(self.key, jnp.int32(-6)), process, steps, peak, self.fn, bare)
        if figures.error > 0:
            figures = self._by(_guide_about(peak, process, steps), -4)._guided(bare)
        return figures.given_to(twisted, self.series)

    def _guided(self, twisted: FilterResult) -> Figures:
        """The filters that give the means grow while they are cheap, or far from the state."""
        size, steps = self.scan.num_particles, Step.through(self.series)
        while True:
            scan, key = replace(self.scan, num_particles=size), folded(self.key, jnp.int32(size))
            figures = by_guides(key, scan, steps, self.fn, twisted)
            if figures.error <= _MEANS_ERROR:
                return figures
            is_near = figures.error <= GREATEST_ERROR
            most = self._most_particles(twisted, (_QUICK if is_near else _PATIENT)[1] / 2)
            if (larger := min(size * (_GROWTH if is_near else _BLIND_GROWTH), most)) <= size:
                return figures
            size = larger

    def _enlarged(self, result: FilterResult, goals: Sequence[Goal]) -> FilterResult:
        for error, seconds in goals:
            while _error(result) > error:
                size = min(_size_for(result, error), self._most_particles(result, seconds))
                if size <= result.weights.size:
                    break
                result = self._run(size)
        return result

    def _by(self, twist: Twist, stream: int) -> "_Runs":
        assert isinstance(self.scan.process, Filtering)
        scan = replace(self.scan, process=Twisted.by(self.scan.process, twist))
        return replace(self, scan=scan, key=folded(self.key, jnp.int32(stream)))

    def _run(self, size: int) -> FilterResult:
        key = folded(folded(self.key, jnp.int32(-5)), jnp.int32(size))
        inputs = replace(self.scan, num_particles=size), key, self.series, self.fn
        return filter_run(*inputs, num_times=length(self.series), history=self.history)

    @functools.cached_property
    def _seconds_each(self) -> float:
        """No program shows how long its loops are, so a run that is far slower overrules it."""
        size, began = self.scan.num_particles, time.perf_counter()
        jax.block_until_ready(self._run(size))  # whose program has been compiled
        taken = (time.perf_counter() - began - _OVERHEAD) / size
        return max(
            seconds_per_particle(self.scan.process, Step.through(self.series)), taken / _SLACK
        )

    def _most_particles(self, result: FilterResult, seconds: float) -> int:
        size = result.weights.size
        kept = _bytes(result.history) / size
        working = _COPIES * (_bytes(result._cloud) / size + _bytes(at(result.means, 0)))
        most = min(
            seconds / max(self._seconds_each, kept / _BYTES_A_SECOND),
            _MOST_BYTES / (kept + working),
        )
        first = self.scan.num_particles
        return first * _GROWTH ** max(int(math.log(most / first, _GROWTH)), 0)


def _bytes(tree: PyTree) -> int:
    return sum(x.nbytes for x in jax.tree.leaves(tree))


def _error(result: FilterResult) -> float:
    """The part that more particles would lessen, which leaves out rounding."""
    collapsed = int(result.flags) & Flag.UNEVEN_WEIGHTS
    return math.sqrt(result._cloud.variance) if result.ok and not collapsed else math.inf


def _size_for(result: FilterResult, error: float) -> int:
    if (variance := _error(result) ** 2) >= GREATEST_VARIANCE:
        return result.weights.size * _BLIND_GROWTH
    return result.weights.size * _GROWTH ** math.ceil(
        math.log(_MARGIN * variance / error**2, _GROWTH)
    )


_guide_about = entry_point(derivative=None)(guide_about)
