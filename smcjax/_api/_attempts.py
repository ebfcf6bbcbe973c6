"""Make a run again where that does better: past an overflow, in 64 bits, or without a symmetry."""

import functools
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._backend import hosts, is_eager, on_mesh, platform
from .._core import Flag, Status
from .._models import (
    NUM_POINTS,
    Folded,
    Model,
    Symmetry,
    WideDensity,
    can_repeat_calls,
    is_unchanged,
    wide_density,
)
from .._results import Result, evenly_spaced, narrowed
from .._running import (
    HostOptions,
    Interrupted,
    discard,
    drive,
    read_result,
    sole_writer,
    stored_options,
)
from .._sampler import Plan, State
from ..phases import Rounds
from . import _rounding as rounding
from ._faults import Faults
from ._restoring import restored
from ._symmetries import Search, folded

_TOLERATED = 0.025  # an error of the log density. Below it, the standard error takes in the bias
_SHARE_OF_GOAL = 1 / 3  # of `target_se`, that such a bias may take
_UNNOTICED = 0.1  # of a standard error
_COARSE_STAGES = 3
_MIN_SECONDS = 1e-9
_CROWDED = 6  # components of a reference


class Origin(NamedTuple):
    """What a plan was made from."""

    model: Model
    make_plan: Callable[[], Plan]  # in JAX's present precision


def run(plan: Plan, key: Array, host: HostOptions, origin: Origin | None) -> Result:
    """Run a plan. Only an eager call, of a plan whose origin is known, can make it again."""
    if not is_eager((plan, key)):
        return restored(plan.model, with_noise(plan, drive(plan, key, host, read_result)))
    with sole_writer(host.checkpoint, plan.shards):
        if plan.model.estimated or plan.path.scores or plan.model.many_runs:
            return restored(plan.model, drive(plan, key, host, read_result))
        return _Attempts(plan, key, host, origin).result()


def with_noise(plan: Plan, result: Result) -> Result:
    """The result, with the rounding that shows without 64 bits."""
    if not _is_measurable(plan) or plan.model.joint.on_host or plan.model.many_runs:
        return result
    noise = rounding.noise_in(plan.model, result._final, result._provenance.end)
    return rounding.allowing_for(result, noise, noise)


def _is_measurable(plan: Plan) -> bool:
    exact = not plan.model.estimated and not plan.path.scores
    return exact and not jax.enable_x64.value and can_repeat_calls(plan.model.joint)


class _Attempts:
    """The runs of one call, which share its budgets and its checkpoint."""

    def __init__(self, plan: Plan, key: Array, host: HostOptions, origin: Origin | None) -> None:
        with on_mesh(plan.shards.mesh):
            possible = not jax.enable_x64.value and platform() != "tpu"
        self._plan, self._key, self._host = plan, key, host
        self._origin = origin if possible else None
        self._began, self._spent, self._searched, self._stages_coarse = time.monotonic(), 0, 0, 0
        self._has_stopped = self._is_overflowing = False
        self._may_fold = bool(plan.wrapper(Rounds)) and can_repeat_calls(plan.model.joint)
        self._symmetry: Symmetry | None = None

    def result(self) -> Result:
        """The best, in the terms of the user's model."""
        if stored := stored_options(self._host.checkpoint).get("symmetry"):
            self._fold(Symmetry.of(stored))
        try:
            best = self._best()
        except Interrupted as stop:
            raise Interrupted(restored(self._plan.model, stop.result)) from None
        if self._searched:
            best = _having_spent(best, self._searched)
        return restored(self._plan.model, best)

    def _best(self) -> Result:
        """The first result, unless folding or 64 bits do better."""
        if stored_options(self._host.checkpoint).get("widened") and self._wide_plan:
            return self._in_64_bits(self._wide_plan)
        result = self._past_overflow(self._plan, self._host, self._is_futile)
        if self._symmetry and not isinstance(self._plan.model.joint, Folded):
            self._spent += int(result.num_evaluations)
            self._discard_checkpoint()
            self._fold(self._symmetry)
            return self._best()
        gaps = self._gaps(result)
        blurred = self._has_stopped or self._is_blurred(result, gaps)
        if (blurred or self._may_be_spoilt(result)) and self._wide_plan:
            self._spent += int(result.num_evaluations)
            self._discard_checkpoint()
            second = self._in_64_bits(self._wide_plan)
            if second.trusted or self._has_stopped or (blurred and second._has_posterior):
                return second
        if gaps is None:
            return with_noise(self._plan, result)
        return rounding.allowing_for(result, rounding.size_of(gaps), _bias(gaps))

    def _past_overflow(self, plan: Plan, host: HostOptions, *watch: Callable[..., bool]) -> Result:
        """A likelihood of +inf counts as zero if it may be rounding's, and is far from the mass."""
        first = self._attempt(plan, host, *watch)
        if int(first.status) != Status.INFINITE_LIKELIHOOD or not plan.model.dimension:
            return first
        wide = None if jax.enable_x64.value else self._density
        faults = Faults.find(plan.model, first, np.isposinf)
        if not faults or (wide and not faults.at_edge().vanish_in(wide)):
            return first
        self._spent += int(first.num_evaluations)
        second = self._attempt(
            replace(plan, model=replace(plan.model, overflows=True)), host, *watch
        )
        if int(second.status) == Status.BUDGET_SPENT and not second._has_posterior:
            return second
        faults = Faults.find(plan.model, second, np.isposinf)
        if second._has_posterior and not (faults and faults.touch_posterior()):
            return second
        self._is_overflowing = bool(wide and faults and faults.at_edge().vanish_in(wide))
        self._discard_checkpoint()
        return first

    def _in_64_bits(self, plan: Plan) -> Result:
        with jax.enable_x64():
            result = self._past_overflow(plan, self._host._replace(widened=True))
        model = self._plan.model
        result = narrowed(replace(result, _likelihood=None))
        return replace(result, _layout=model.layout, _likelihood=model.joint.likelihood)

    def _attempt(self, plan: Plan, host: HostOptions, *watch: Callable[..., bool]) -> Result:
        """With what is left of the budgets. Its count takes in the attempts before it."""
        if not self._spent:
            return drive(plan, self._key, host, read_result, *watch)
        if host.max_seconds is not None:
            left = host.max_seconds - (time.monotonic() - self._began)
            host = host._replace(max_seconds=max(left, _MIN_SECONDS))
        if plan.max_evaluations is not None:
            plan = replace(plan, max_evaluations=plan.max_evaluations - self._spent)
        result = drive(plan, self._key, host, read_result, *watch)
        spent, self._spent = self._spent, 0
        return _having_spent(result, spent)

    def _discard_checkpoint(self) -> None:
        if self._host.checkpoint is not None and hosts.leads(self._plan.shards):
            discard(self._host.checkpoint)
        hosts.anywhere(self._plan.shards, False)  # the others wait until it is gone

    def _is_futile(self, state: State) -> bool:
        """A run on NumPy can be looked at between its stages, and given up early."""
        population = state.population
        if self._finds_symmetry(state):
            return True
        if self._origin is None or not isinstance(population.log_weights, np.ndarray):
            return False
        if state.num_stages < 2:  # by when it has compiled
            if self._density:
                self._density.prepare()
            return False
        if not self._density and not self._plan.model.joint.on_host:
            return False
        some = population.particles.take(evenly_spaced(np.exp(population.log_weights), NUM_POINTS))
        error = rounding.size_of(rounding.gaps(self._density, some))
        # Chains that have yet to find their step size also stand still, but not for long.
        self._stages_coarse = (self._stages_coarse + 1) * rounding.spans_few_numbers(some)
        spoilt = error > 2 * _TOLERATED or self._stages_coarse >= _COARSE_STAGES
        self._has_stopped = spoilt and rounding.is_settled(some, error) and bool(self._wide_plan)
        return self._has_stopped

    def _finds_symmetry(self, state: State) -> bool:
        """It looks once, when the chains first fall into many groups."""
        if not self._may_fold or self._plan.shards.mesh or state.target.reference.count < _CROWDED:
            return False
        search = Search(self._plan.model, jax.device_get(state.population))
        self._may_fold, self._symmetry = False, search.symmetry()
        self._searched = search.num_evaluations
        return self._symmetry is not None

    def _fold(self, symmetry: Symmetry) -> None:
        self._plan, self._may_fold = folded(self._plan, symmetry), False
        if (old := self._origin) is not None:
            self._origin = Origin(old.model, lambda: folded(old.make_plan(), symmetry))
        for name in ("_density", "_wide_plan"):
            vars(self).pop(name, None)

    def _gaps(self, result: Result) -> np.ndarray | None:
        """Those of the last particles' log densities, if they can be had."""
        if self._origin is None or not (self._density or self._plan.model.joint.on_host):
            return None
        if not (result._has_posterior and result._at_posterior and result._has_seen_all):
            return np.zeros(1)
        gaps = rounding.gaps(self._density, result._final.sample(NUM_POINTS))
        # A difference may also mean that the user's function now reads other values.
        large = rounding.size_of(gaps) > _UNNOTICED * float(result.log_evidence_se)
        return None if large and self._density and not self._is_unchanged else gaps

    def _is_blurred(self, result: Result, gaps: np.ndarray | None) -> bool:
        if self._origin is None or not result._has_posterior:
            return False
        if int(result.flags) & Flag.LOST_PRECISION or rounding.is_coarse(result):
            return True
        rounds = self._plan.wrapper(Rounds)
        goal = _SHARE_OF_GOAL * float(rounds.goals.se) if rounds else np.inf
        return gaps is not None and (rounding.size_of(gaps) > _TOLERATED or _bias(gaps) > goal)

    def _may_be_spoilt(self, result: Result) -> bool:
        """Whether rounding could be behind a failure, or behind NaNs."""
        status = int(result.status)
        if status in (Status.INFINITE_LIKELIHOOD, Status.IMPROPER_POSTERIOR):
            return self._is_overflowing or status == Status.IMPROPER_POSTERIOR
        lost = status in (Status.ZERO_LIKELIHOOD, Status.NAN_LIKELIHOOD)
        if not (lost or int(result.flags) & Flag.NAN_LIKELIHOOD) or not self._density:
            return False
        is_fault = (lambda x: ~np.isfinite(x)) if lost else np.isnan
        faults = Faults.find(self._plan.model, result, is_fault)
        return faults is not None and faults.vanish_in(self._density)

    @functools.cached_property
    def _density(self) -> WideDensity | None:
        """A likelihood on the host needs none, since it computes in 64 bits already."""
        if self._origin is None or self._plan.model.joint.on_host:
            return None
        return wide_density(self._origin.model, self._plan.model.joint)

    @functools.cached_property
    def _is_unchanged(self) -> bool:
        return self._origin is not None and is_unchanged(self._origin.model)

    @functools.cached_property
    def _wide_plan(self) -> Plan | None:
        if not (self._density or self._plan.model.joint.on_host) or not self._is_unchanged:
            return None
        assert self._origin is not None
        try:
            with jax.enable_x64():
                return self._origin.make_plan()
        except Exception:  # a part of the user's has a fixed type, or the run would not fit
            return None


def _having_spent(result: Result, evaluations: int) -> Result:
    return replace(result, _other_evaluations=result._other_evaluations.at[0].add(evaluations))


def _bias(gaps: np.ndarray) -> float:
    """That of log Z, which is the log of the posterior mean of exp(-gap)."""
    return abs(float(np.median(gaps))) + rounding.size_of(gaps - np.median(gaps)) ** 2 / 2
