"""The SMC sampler itself: reweight, tune and move until the path ends."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.population import Particles
from smcjax.core.status import Flag, Status, first_status, flags_of
from smcjax.core.weights import effective_sample_size
from smcjax.estimators import _diagnostics as diagnostics
from smcjax.kernels._protocol import Chains
from smcjax.models.flat import Counts
from smcjax.moves._protocol import Stage
from smcjax.sampler.closing import read_result
from smcjax.sampler.opening import first_state, likelihood_failures
from smcjax.sampler.plan import Plan
from smcjax.sampler.result import Result
from smcjax.sampler.state import SMCState


@jax.jit
def run(plan: Plan, key: Array) -> Result:
    """A whole run as one program."""
    stage = functools.partial(advance, plan)
    return read_result(plan, jax.lax.while_loop(is_running, stage, first_state(plan, key)))


@jax.jit
def step(plan: Plan, state: SMCState) -> SMCState:
    """Advance a running state, and leave a finished one as it is."""
    return jax.lax.cond(is_running(state), functools.partial(advance, plan), lambda s: s, state)


def is_running(state: SMCState) -> Array:
    """Whether the run has neither finished nor failed."""
    return state.status == Status.RUNNING


def advance(plan: Plan, state: SMCState) -> SMCState:
    """Go to the next target: reweight, then tune, resample and move unless the path may rest."""
    key, path_key, move_key = jax.random.split(state._key, 3)
    counts_before = state._counts
    state = _reweight(plan, path_key, state)
    sound, finished = is_running(state), plan.path.finished(state._target, plan.model.layout)
    renew = functools.partial(_renew, plan, move_key, finished)
    rests = plan.path.may_rest(state._target, state._population)
    if rests is None:
        state = renew(state)
    else:
        state = jax.lax.cond(sound & (finished | ~rests), renew, lambda same: same, state)

    faults, cost = plan.path.audit(state._target, state._population, plan.model.without_gradient())
    state = dataclasses.replace(state, _counts=state._counts + cost)
    evidence = state._log_evidence, state._errors.log_evidence_se
    status = first_status(
        (state._counts.infinities > 0, Status.INFINITE_LIKELIHOOD),
        *faults,
        (finished, Status.SUCCESS),
        (state.num_stages + 1 >= plan.max_stages, Status.MAX_STAGES),
    )
    history = state.history.record(
        state.num_stages,
        log_evidence=evidence[0],
        log_evidence_se=evidence[1],
        num_roots=state._errors.roots.count_families(),
        num_evaluations=state._counts.evaluations - counts_before.evaluations,
    )
    batches = state._batches and state._batches.record(
        state._target, state._population, plan.model, evidence, sound
    )
    return dataclasses.replace(
        state,
        num_stages=state.num_stages + 1,
        status=jnp.where(sound, status, state.status),
        history=history,
        _key=key,
        _batches=batches,
    )


def _reweight(plan: Plan, key: Array, state: SMCState) -> SMCState:
    """Weight the population for the path's next target. A failure leaves the weights alone."""
    population, model = state._population, plan.model.without_gradient()
    target, particles, log_increments, counts, failure = plan.path.advance(
        key, state._target, population, model
    )
    counts = counts or Counts.zero()
    all_zero = ~jnp.any((population.log_weights > -jnp.inf) & (log_increments > -jnp.inf))
    status = first_status(*([failure] if failure else []), *likelihood_failures(counts, all_zero))
    log_increments = jnp.where(status == Status.RUNNING, log_increments, 0)
    weighted, log_ratio = population.holding(particles).reweighted(log_increments)
    ess = effective_sample_size(weighted.weights)
    return dataclasses.replace(
        state,
        status=status,
        history=state.history.record(state.num_stages, temperature=target.temperature, ess=ess),
        _population=weighted,
        _target=target,
        _log_evidence=state._log_evidence + log_ratio,
        _errors=state._errors.reweighted(weighted.weights),
        _counts=state._counts + counts,
        _flags=state._flags | flags_of((diagnostics.uneven_weights(weighted), Flag.UNEVEN_WEIGHTS)),
    )


def _renew(plan: Plan, key: Array, finished: Array, state: SMCState) -> SMCState:
    """Tune the kernel to the weighted population, then resample and move."""
    weighted, target, model = state._population, state._target, plan.model_in(state)
    tuning, recycler = plan.kernel.tune(state._tuning, weighted), state._recycler
    refiner = state._refiner and jax.lax.cond(
        finished, lambda density: density.refit(weighted), lambda same: same, state._refiner
    )
    recorder = recycler.recorder_for(plan.kernel.proposals(tuning)) if recycler else None

    def begin(particles: Particles) -> Chains:
        if not plan.path.rereads:
            return Chains.start(particles, tuning, recorder)
        particles, cost = model.evaluate(particles.point)
        return dataclasses.replace(Chains.start(particles, tuning, recorder), counts=cost)

    kernel_step = functools.partial(plan.kernel.step, model=model, target=target)
    renewal = plan.move.renew(key, weighted, Stage(begin, kernel_step, target))
    population, chains = renewal.population, renewal.chains

    correlation, stuck = diagnostics.mixing(renewal.origins, population, target)
    errors = state._errors.moved(renewal, stuck, model.layout.size)
    flags = flags_of(
        (errors.blind, Flag.POOR_MIXING),
        (diagnostics.drifted(renewal.origins, population, target), Flag.DRIFT),
        (renewal.capped, Flag.SHORT_CHAINS),
        (finished & (chains.counts.uncovered > 0), Flag.NARROW_START),
    )
    history = state.history.record(
        state.num_stages,
        acceptance=chains.acceptance,
        correlation=correlation,
        num_steps=chains.num_steps,
    )
    if recycler is not None:
        recycler = recycler.after_move(chains.recorder, population, target, state._log_evidence)
    return dataclasses.replace(
        state,
        history=history,
        _population=population,
        _tuning=chains.tuning,
        _errors=errors,
        _counts=state._counts + chains.counts,
        _flags=state._flags | flags,
        _recycler=recycler,
        _refiner=refiner,
    )
