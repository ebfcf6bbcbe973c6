"""The SMC sampler itself: reweight, tune and move until the path ends."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.compiling import compiled
from smcjax.core.keys import split
from smcjax.core.noise import keys_at
from smcjax.core.population import Population
from smcjax.core.pytree import select
from smcjax.core.status import Flag, Status, first_status, flags_of
from smcjax.core.weights import effective_sample_size, tally
from smcjax.densities._protocol import Density
from smcjax.estimators import _diagnostics as diagnostics
from smcjax.models.flat import Counts
from smcjax.moves._renewal import renew
from smcjax.paths._protocol import Target
from smcjax.sampler import budget
from smcjax.sampler.binding import bind_kernel
from smcjax.sampler.closing import read_result
from smcjax.sampler.opening import first_state, likelihood_failures, starting_over
from smcjax.sampler.placement import placed
from smcjax.sampler.plan import Plan
from smcjax.sampler.result import Result
from smcjax.sampler.script import Cue, Script
from smcjax.sampler.state import SMCState


@compiled()
def run(plan: Plan, key: Array) -> Result:
    """A whole run as one program."""
    return read_result(plan, last_state(plan, key))


def last_state(
    plan: Plan, key: Array, report: Callable[[SMCState], None] | None = None
) -> SMCState:
    """Go from the first state to the one in which the run ends, and report each on the way."""

    def stage(state: SMCState) -> SMCState:
        state = advance(plan, state)
        if report is not None:
            report(state)
        return state

    state = first_state(plan, key)
    if plan.script is None:
        return jax.lax.while_loop(functools.partial(goes_on, plan), stage, state)
    return _follow(plan.script, stage, state)


@compiled()
def step(plan: Plan, state: SMCState) -> SMCState:
    """Advance a running state, and leave a finished one as it is."""
    return jax.lax.cond(goes_on(plan, state), functools.partial(advance, plan), lambda s: s, state)


def goes_on(plan: Plan, state: SMCState) -> Array:
    """Whether the run is to take another stage."""
    return is_running(state) & ~plan.exhausted(state)


def is_running(state: SMCState) -> Array:
    """Whether the run has neither finished nor failed."""
    return state.status == Status.RUNNING


def advance(plan: Plan, state: SMCState) -> SMCState:
    """Go to the next target: reweight, then tune, resample and move unless the path may rest."""
    key, path_key, move_key = split(state._key, 3)
    before, state = state, plan.course.before(plan, state)
    script, previous = plan.script, state._target
    cue = script.cue(state.num_stages) if script else None
    state = _reweight(budget.allow(plan, before, state), path_key, state)
    plan = budget.allow(plan, before, state)
    arrived = plan.path.finished(state._target, plan.model.layout)
    finished = state.num_stages + 1 >= script.num_stages if script else arrived
    move = functools.partial(_renew, plan, move_key, finished, previous, cue)
    rests = plan.path.may_rest(state._target, state._population)
    if rests is not None and not plan.transports:
        moves = cue.num_steps > 0 if cue else is_running(state) & (finished | ~rests)
        state = jax.lax.cond(moves, move, lambda same: same, state)
    elif not plan.path.redraws:
        state = move(state)

    sound = is_running(state)
    faults, cost = plan.path.audit(state._target, state._population, plan.model.without_gradient())
    if plan.transports:  # which can carry particles into a new support
        faults = [fault for fault in faults if fault[1] != Status.GROWING_SUPPORT]
    state = dataclasses.replace(state, _counts=state._counts + cost)
    evidence = state._log_evidence, state._errors.log_evidence_se
    status = first_status(
        (state._counts.infinities > 0, Status.INFINITE_LIKELIHOOD),
        *faults,
        (finished & ~arrived, Status.NO_SCHEDULE),
        (finished, Status.SUCCESS),
        (state.num_stages + 1 >= plan.max_stages, Status.MAX_STAGES),
    )
    history = state.history._record(
        state.num_stages,
        log_evidence=evidence[0],
        log_evidence_se=evidence[1],
        num_roots=state._errors.roots.count_families(),
        num_evaluations=state._counts.evaluations - before._counts.evaluations,
        _surplus=state._counts.surplus - before._counts.surplus,
    )
    batches = state._batches and state._batches._record(
        state._target, state._population, plan.model, evidence, sound
    )
    state = dataclasses.replace(
        state,
        num_stages=state.num_stages + 1,
        status=jnp.where(sound, status, state.status),
        history=history,
        _key=key,
        _batches=batches,
    )
    state = state if plan.budget is None else budget.keep_finished(before, state)
    return placed(plan.shards, plan.course.after(plan, state))


def _follow(script: Script, advance: Callable[[SMCState], SMCState], state: SMCState) -> SMCState:
    """Run a script. Its stages stay the same for every run of a batch, even once some have failed.

    Under `vmap`, the runs then share one tuning and take one side of each branch.
    """

    def stage(index: Array, carry: tuple[SMCState, Target]) -> tuple[SMCState, Target]:
        state, target = carry
        moved = advance(dataclasses.replace(state, num_stages=index, _target=target))
        return select(is_running(state), moved, state), moved._target

    return jax.lax.fori_loop(jnp.int32(0), script.num_stages, stage, (state, state._target))[0]


def _reweight(plan: Plan, key: Array, state: SMCState) -> SMCState:
    """Weight the population for the path's next target."""
    population, model = state._population, plan.model.without_gradient()
    goal = plan.script.goals[state.num_stages] if plan.script else None
    target, particles, log_increments, counts, failure, variance = plan.path.advance(
        key, state._target, population, model, goal
    )
    if plan.path.redraws:
        state = starting_over(plan, state, particles)
        population = state._population
    if variance is not None:
        state = dataclasses.replace(state, _errors=state._errors.widened(variance))
    if plan.transports:
        particles, log_increments = population.particles, jnp.zeros_like(log_increments)
    counts = counts or Counts.zero()
    all_zero = _all_zero(population, log_increments)
    status = first_status(*([failure] if failure else []), *likelihood_failures(counts, all_zero))
    state = _weighted(state, population.holding(particles), log_increments, status)
    history = state.history._record(
        state.num_stages,
        temperature=target.temperature,
        ess=effective_sample_size(state._population.weights),
        _progress=target.progress,
    )
    return dataclasses.replace(
        state, history=history, _target=target, _counts=state._counts + counts
    )


def _renew(
    plan: Plan, key: Array, finished: Array, previous: Target, cue: Cue | None, state: SMCState
) -> SMCState:
    """Tune the kernel to the weighted population, then resample and move."""
    target, recycler, refiner = state._target, state._recycler, state._refiner

    def refitted(population: Population) -> Density | None:
        return refiner and jax.lax.cond(
            finished, lambda: refiner.refit(population), lambda: refiner
        )

    # A density flatters the particles that it was fitted to, so fit before the move if they can.
    fitted = None if plan.transports else refitted(state._population)
    stage = bind_kernel(plan, keys_at(key, jnp.int32(0)), state, previous, cue)
    renewal = renew(plan.move, key, state._population, stage)
    population, report = renewal.population, renewal.report

    correlation, stuck = diagnostics.mixing(renewal.origins, population, target)
    errors = state._errors.moved(renewal, stuck, plan.model.layout.size)
    drifted = not plan.transports and diagnostics.drifted(renewal.origins, population, target)
    flags = flags_of(
        (errors.blind, Flag.POOR_MIXING),
        (drifted, Flag.DRIFT),
        (report.capped, Flag.SHORT_CHAINS),
        (finished & (report.counts.uncovered > 0), Flag.NARROW_START),
    )
    history = state.history._record(
        state.num_stages,
        acceptance=report.acceptance,
        correlation=correlation,
        num_steps=report.num_steps,
        num_divergences=report.num_divergences,
    )
    state = dataclasses.replace(
        state,
        history=history,
        _population=population,
        _tuning=None if cue else report.tuning,
        _errors=errors,
        _counts=state._counts + report.counts,
        _flags=state._flags | flags,
    )
    if renewal.log_increments is not None:
        lost = first_status((_all_zero(population, renewal.log_increments), Status.NO_WEIGHT))
        status = jnp.where(is_running(state), lost, state.status)
        state = _weighted(state, population, renewal.log_increments, status)
        population = state._population
    if plan.transports:
        ess = effective_sample_size(population.weights)
        history, fitted = history._record(state.num_stages, ess=ess), refitted(population)
    if recycler is not None:
        recycler = recycler.after_move(report.recorder, population, target, state._log_evidence)
    return dataclasses.replace(state, history=history, _recycler=recycler, _refiner=fitted)


def _weighted(
    state: SMCState, population: Population, log_increments: Array, status: Array
) -> SMCState:
    """Multiply the weights, and account for it. A failure leaves them alone."""
    log_increments = jnp.where(status == Status.RUNNING, log_increments, 0)
    weighted, log_ratio = population.reweighted(log_increments)
    return dataclasses.replace(
        state,
        status=status,
        _population=weighted,
        _log_evidence=state._log_evidence + log_ratio,
        _errors=state._errors.reweighted(weighted.weights),
        _flags=state._flags | flags_of((diagnostics.uneven_weights(weighted), Flag.UNEVEN_WEIGHTS)),
    )


def _all_zero(population: Population, log_increments: Array) -> Array:
    return tally((population.log_weights > -jnp.inf) & (log_increments > -jnp.inf)) == 0
