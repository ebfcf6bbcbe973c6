"""ABC runs as plans for the shared loop, and as whole programs."""

import numbers
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._api import estimator_for
from .._backend import (
    Compiled,
    Shards,
    as_jax_arrays,
    can_leave_jax,
    check,
    check_fits,
    compiled,
    is_traced,
    on_numpy,
    on_the_cpu,
    select,
    undifferentiated,
    warn,
    xp,
)
from .._core import Status
from .._models import Watch, layout_of, users_errors, watching
from .._running import (
    EitherWay,
    HostOptions,
    Journal,
    drive,
    last_state,
    next_state,
    read_result,
    sole_writer,
)
from .._sampler import Algorithm, Plan, Start, State, numbers_per_particle, restarted
from ..moves import Move, UntilForgotten, standard_move
from ._budget import Budget
from ._ending import Ending
from ._importance import BATCH_SIZE, ToleranceImportance
from ._kernels import HitKernel, one_hit
from ._model import Model
from ._population import PopulationMonteCarlo, Redrawing
from ._regression import robust_units
from ._result import Result
from ._simulation import PILOT_SIZE, SimulatedModel
from ._tolerances import Tolerances

_ROUNDING = 5e-6  # of a log Z that is 0
_MAX_STAGES, _MAX_SIMULATIONS = 1000, 10**8
# Two copies of a particle then keep a correlation of 0.09, which costs less than further steps.
_FORGOTTEN = 0.3


def run(plan: Plan, key: Array, host: HostOptions) -> Result:
    """Follow the tolerances."""
    with sole_writer(host.checkpoint, plan.shards):
        return undifferentiated(lambda plan: _run(plan, key, host), plan)


def _run(plan: Plan, key: Array, host: HostOptions) -> Result:
    pilot_watch = Watch(stops=bool, memory=_pilot_journal(plan, host))
    with users_errors(), on_the_cpu(plan.model.stays_on_host), watching(pilot_watch):
        plan, pilot = _scaled(plan)
        jax.block_until_ready(plan.model)
    result = drive(plan, key, host, _read_after_pilot if pilot else _read)
    finished = not is_traced(result.status) and int(result.status) == Status.SUCCESS
    if finished and abs(float(result.log_evidence)) < _ROUNDING:
        warn(
            f"Every simulation from the prior lay within epsilon={result.epsilon:g}, so the result "
            "is the prior. Lower epsilon, which is the third argument."
        )
    return result


def _pilot_journal(plan: Plan, host: HostOptions) -> Journal | None:
    """A resumed run needs the simulations that gave its scales, which no checkpoint holds."""
    if host.checkpoint is None or plan.shards.mesh is not None:
        return None
    journal = Journal(f"{host.checkpoint}.pilot")
    if os.path.exists(host.checkpoint):
        journal.read()
    else:
        journal.clear()
    return journal


@compiled()
def run_chains(approach: Plan, plan: Plan, key: Array) -> Result:
    """Reach the tolerance by one plan, and take one waste-free move there by the other."""
    approach, pilot = _scaled(approach)
    plan = replace(plan, model=approach.model)
    arrived = last_state(approach, key)
    state = _resized(plan, arrived, min(approach.num_particles, plan.num_particles))
    running = arrived.status == Status.SUCCESS
    state = replace(state, status=jnp.where(running, Status.RUNNING, state.status))
    return _read(plan, select(running, next_state(plan, state), state), pilot)


def _resized(plan: Plan, state: State, num_distinct: int) -> State:
    """Resample to the plan's population, with the copies of a particle along one chain."""
    key, draw_key = jax.random.split(state.key)
    particles = state.population.resampled(draw_key, plan.num_particles, plan.num_chains)
    fresh = restarted(plan, state, particles)
    tuning = plan.kernel.init(plan.model.layout, num_distinct)
    errors = fresh.errors.widened(state.errors.log_evidence_se**2)
    return replace(state, key=key, population=fresh.population, tuning=tuning, errors=errors)


_pilot = Compiled(SimulatedModel.pilot_statistics)


def _spreads(statistics: Array) -> Array:
    def spreads(values: Array) -> Array:
        return robust_units(values)[1][:, 0]

    return (
        as_jax_arrays(on_numpy(spreads, statistics))
        if can_leave_jax(statistics)
        else spreads(statistics)
    )


def pilot_scales(model: Model) -> Array:
    """The spread of each statistic under the prior."""
    with users_errors(), on_the_cpu(model._joint.on_host):
        return _spreads(_pilot(SimulatedModel.of(model._joint)))


def _scaled(plan: Plan) -> tuple[Plan, int]:
    """The plan with the scales of its distance, and the simulations that found them."""
    model = plan.model
    assert isinstance(model, SimulatedModel)
    if not model.joint.needs_scales:
        return plan, 0
    joint = replace(model.joint, scales=_spreads(_pilot(model.on_one_device().watched())))
    model = replace(model, joint=joint, piloted=True)
    return replace(plan, model=model), PILOT_SIZE


@EitherWay
def _read_after_pilot(plan: Plan, state: State) -> Result:
    return _read(plan, state, xp.int32(PILOT_SIZE))


@EitherWay
def _read(plan: Plan, state: State, pilot: Array | int = 0) -> Result:
    assert isinstance(plan.model, SimulatedModel)
    fields, scales = dict(vars(read_result(plan, state))), plan.model.joint.scales
    fields["_other_evaluations"] = xp.append(fields["_other_evaluations"], xp.int32(pilot))
    distances = abs(state.population.particles.log_likelihood)
    adjusted = bool((draws := plan.wrapper(ToleranceImportance)) and draws.adjust)
    own: dict[str, Any] = {"distances": distances, "scales": scales, "adjusted": adjusted}
    return Result(**fields, epsilon=state.target.temperature, **own)


def make_plan(
    kind: type[Tolerances],
    model: Model,
    epsilon: object,
    num_particles: int,
    max_simulations: object,
    chunk_size: int | None,
    mesh: Mesh | None,
    *,
    kernel: HitKernel | None = None,
    move: Move | None = None,
    ess_fraction: float = 0.5,
    max_stages: int | None = None,
    is_timed: bool = False,
    by_importance: Callable[[Array], ToleranceImportance] | None = None,
) -> Plan:
    """The plan of a run along this kind of path, by SMC or else by `by_importance(budget)`."""
    check.instance("model", model, Model, "smcjax.abc.Model(...)")
    num_particles = check.count("num_particles", num_particles, minimum=2)
    layout, shards = layout_of(model._joint), Shards.of(mesh)
    levels = _levels(0.0 if epsilon is None else epsilon)
    check_fits(num_particles, numbers_per_particle(layout), shards)
    flat = SimulatedModel.of(model._joint, chunk_size, shards)
    schedule = levels if levels.ndim else None
    path = kind(jnp.max(levels), check.fraction("ess_fraction", ess_fraction), schedule)

    kernel = one_hit() if kernel is None else kernel
    check.instance("kernel", kernel, HitKernel, "smcjax.abc.one_hit()")
    chain_length = kernel.chain_length(layout)
    if move is None:
        move = standard_move(
            chain_length, UntilForgotten(_FORGOTTEN), "systematic", ess_fraction=1.0
        )
    check.instance("move", move, Move, "smcjax.moves.waste_free()")
    if move.kernel is not None:
        raise ValueError("This move needs a likelihood; use waste_free or resample_move.")
    num_chains = move.count_chains(num_particles, chain_length, shards.count)
    if max_stages is None:
        max_stages = _MAX_STAGES + (0 if schedule is None else schedule.size)
    pilot = PILOT_SIZE if model._joint.needs_scales else 0
    first = BATCH_SIZE if by_importance else num_particles
    is_open, is_unlimited = epsilon is None, max_simulations is None
    budget = _budget(_MAX_SIMULATIONS if is_unlimited else max_simulations, first + pilot) - pilot
    inner = Redrawing(Algorithm()) if kind is PopulationMonteCarlo else Algorithm()
    inner = by_importance(budget) if by_importance else Budget(inner, budget)
    return Plan(
        model=flat,
        path=path,
        move=move,
        kernel=kernel,
        estimator=estimator_for(kernel, num_chains < num_particles, None),
        start=Start(),
        algorithm=Ending(
            inner, is_open and is_unlimited, is_open and (is_timed or not is_unlimited)
        ),
        num_particles=num_particles,
        num_chains=num_chains,
        max_stages=check.count("max_stages", max_stages),
    )


def _levels(epsilon: object) -> Array:
    """Minus the tolerance or the schedule, kept finite so that a failed simulation never hits."""
    try:
        values = jnp.asarray(epsilon, float)
    except (TypeError, ValueError):
        values = None
    if values is None or isinstance(epsilon, str | bool) or values.ndim > 1 or not values.size:
        raise TypeError(f"epsilon must be a number or a sequence of numbers, not {epsilon!r}.")
    if not is_traced(values):
        known = np.atleast_1d(values)
        if not np.all(known >= 0):
            raise ValueError(
                f"epsilon is a distance, so it cannot be negative or NaN, as {known.min():g} is."
            )
        if (rises := np.flatnonzero(known[1:] > known[:-1])).size:
            low, high = known[rises[0] : rises[0] + 2]
            raise ValueError(
                f"epsilon rises from {low:g} to {high:g}; a schedule must be decreasing."
            )
    return -jnp.minimum(values, jnp.finfo(values.dtype).max)


def _budget(value: object, least: int) -> Array:
    if not is_traced(value):
        if not isinstance(value, numbers.Real | Array) or getattr(value, "shape", ()) != ():
            raise TypeError(f"max_simulations must be a single number, not {value!r}.")
        value = float(value)
        if not value >= least:
            raise ValueError(
                f"max_simulations={value:g} does not cover the first population, which takes "
                f"{least}. Raise it, or ask for fewer particles or draws."
            )
    return jnp.asarray(value, float)
