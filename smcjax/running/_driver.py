"""Run a plan. An eager call goes stage by stage, so that it can be watched, saved and stopped."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..backend import check, hosts, is_traced, on_mesh
from ..core import Status, stopped_early
from ..models import Watch, users_errors, watching
from ..paths import measure_of
from ..programs import Compiled, compiled
from ..sampler import Plan, State
from ..storage import FilePath, local_path
from ._checkpoint import Checkpoint
from ._eager import eager_programs, with_threads
from ._interrupts import Interrupted, deferred_interrupt
from ._programs import first_state, last_state, next_state, placed
from ._progress import Bar

R = TypeVar("R")

_WORK_PER_SAVE = 10  # in time, so that saving never takes much of a run


class HostOptions(NamedTuple):
    """The options of a run that concern the host."""

    checkpoint: str | None = None
    progress: bool | None = None
    max_seconds: float | None = None

    @classmethod
    def of(cls, checkpoint: FilePath | None, progress: bool | None, seconds: Any) -> "HostOptions":
        """Check what the user passed."""
        if is_traced(seconds):
            raise TypeError("max_seconds needs the host's clock, so it cannot be traced.")
        return cls(
            None if checkpoint is None else local_path("checkpoint", checkpoint),
            None if progress is None else check.flag("progress", progress),
            None if seconds is None else check.positive("max_seconds", seconds),
        )


def drive(plan: Plan, key: Array, host: HostOptions, read: Compiled) -> Any:
    """Run to the end, and `read` the last state."""
    deadline = time.monotonic() + (host.max_seconds or math.inf)
    with users_errors(), on_mesh(plan.shards.mesh), contextlib.suppress(_Traced):
        _require_concrete((plan, key, jnp.zeros(()) + 0))  # under `jit`, even the last is traced
        file = None if host.checkpoint is None else Checkpoint(host.checkpoint, plan, key)
        plan = _narrowed(with_threads(_on_devices(plan)), None)
        bar = Bar(host.progress if hosts.leads(plan.shards) else False)
        ahead = not (file and file.exists)  # a run that was saved may be refused, or be finished
        programs = eager_programs(plan, key, first_state, _stage, (_taken_over, read), ahead)
        with bar.noting_compilation(), programs as (first, stage, take_over, last):

            def begin() -> tuple[State, Array]:
                state = (file and file.restore()) or first(plan, key)
                return take_over(plan, _require_concrete(state))

            state, interrupted = _by_stages(plan, begin, stage, deadline, bar, file)
        result = jax.block_until_ready(last(_narrowed(plan, state), state))
        if interrupted:
            raise Interrupted(result)
        return result
    if host.checkpoint is not None or host.max_seconds is not None:
        raise ValueError(
            "checkpoint and max_seconds need an eager call. Under jit or vmap, leave them out; "
            "max_evaluations works there."
        )
    return _whole(plan, key, read=read, progress=bool(host.progress))


class _Traced(Exception):
    """The call is not eager. A tracer in a user's closure shows only once that function runs."""


def _require_concrete(tree: R) -> R:
    if any(map(is_traced, jax.tree.leaves(tree))):
        raise _Traced
    return tree


@compiled("read", "progress")
def _whole(plan: Plan, key: Array, read: Callable[[Plan, State], R], progress: bool) -> R:
    show = functools.partial(_show, Bar(True), measure_of(plan.path.name))

    def report(state: State) -> None:
        jax.debug.callback(show, _figures(plan, state))

    return read(plan, last_state(plan, key, report) if progress else last_state(plan, key))


def _narrowed(plan: Plan, state: State | None) -> Plan:
    return replace(plan, algorithm=plan.algorithm.narrowed(state))


def _on_devices(plan: Plan) -> Plan:
    """Copy the data to the device, or to one host's mesh, once, and not at every stage.

    Across hosts JAX would compare the leaves, whose order may differ between processes.
    """
    mesh = plan.shards.mesh
    if mesh is not None and mesh.is_multi_process:
        return plan
    place = None if mesh is None else plan.shards.sharding()
    return replace(plan, model=jax.device_put(plan.model, place))


def _by_stages(
    plan: Plan,
    begin: Callable,
    stage: Callable,
    deadline: float,
    bar: Bar,
    file: Checkpoint | None,
) -> tuple[State, bool]:
    """The state in which the run ends or is stopped, and whether Ctrl-C did that."""
    state, going = begin()
    next_save = 0.0
    watched = plan.model.joint.on_host and plan.shards.mesh is None
    with deferred_interrupt(watched) as pressed:
        journal = file.journal if file else None
        watch = Watch(lambda: pressed() or time.monotonic() > deadline, journal)
        while True:
            now = time.monotonic()
            own = pressed(), now > deadline, now >= next_save
            interrupted, late, due = hosts.anywhere(plan.shards, *own)
            stops = not going or interrupted or late
            if file and (stops or due) and int(state.status) in (Status.RUNNING, Status.SUCCESS):
                began = time.monotonic()
                file.save(state)
                next_save = began + (1 + _WORK_PER_SAVE) * (time.monotonic() - began)
            if stops:
                break
            take = functools.partial(stage, _narrowed(plan, state))
            state, going, figures = _under(watch, take, state) if watched else take(state)
            if figures is None:
                break
            going = bool(_require_concrete(going))
            _show(bar, measure_of(plan.path.name), figures)
    if file and not going and not stopped_early(state.status) and state.status != Status.RUNNING:
        file.journal.clear()  # the values that made it fail would outlast their cure
    interrupted |= hosts.anywhere(plan.shards, pressed())[0]
    if going and not interrupted:
        state = replace(state, status=jnp.int32(Status.BUDGET_SPENT))
    return state, interrupted


def _under(watch: Watch, stage: Callable, state: State) -> tuple[State, Any, Array | None]:
    """A stage that calls the host. If it is given up, the state as it was, and no figures."""
    spare = _copied(state)
    try:
        with watching(watch):
            return jax.block_until_ready(stage(state))
    except Exception:  # XLA's own, whatever the cause; and Ctrl-C can kill a pool's workers too
        if not watch.stops():
            raise
    return replace(spare, other_evaluations=spare.other_evaluations + watch.num_calls), True, None


@compiled()
def _copied(state: State) -> State:
    return jax.tree.map(jnp.copy, state)


@compiled()
def _taken_over(plan: Plan, state: State) -> tuple[State, Array]:
    """A copy, since a first state may share arrays with the caller, and stages overwrite theirs."""
    return placed(plan.shards, jax.tree.map(jnp.copy, state)), plan.goes_on(state)


@compiled(donated="state")
def _stage(plan: Plan, state: State) -> tuple[State, Array, Array]:
    state = next_state(plan, state)
    return state, plan.goes_on(state), _figures(plan, state)


def _figures(plan: Plan, state: State) -> Array:
    history, last = state.history, state.num_stages - 1
    share = plan.path.share_done(state.target, plan.model.layout)
    share = jnp.where(state.status == Status.SUCCESS, 1, share)
    entries = [x[last] for x in (history.temperature, history.ess, history.acceptance)]
    return jnp.array([plan.goes_on(state), share, state.num_stages, *entries], float)


def _show(bar: Bar, measure: str, figures: Array) -> None:
    going, share, stage, temperature, ess, acceptance = figures.tolist()
    if bar.is_due(last=not going):
        shown = {measure: temperature, "ESS": ess, "acceptance": round(acceptance, 2)}
        bar.draw(share, int(stage), shown)
    if not going:
        bar.close()
