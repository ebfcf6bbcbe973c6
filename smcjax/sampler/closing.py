"""Read a state as a result."""

import dataclasses

import jax
import jax.numpy as jnp

from smcjax.core.compiling import compiled
from smcjax.core.status import Flag, Status, flags_of
from smcjax.estimators import _diagnostics as diagnostics
from smcjax.models.likelihood import Likelihood
from smcjax.paths._data import Partial
from smcjax.paths._levels import Levels
from smcjax.paths._tempering import Tempering
from smcjax.sampler.placement import placed
from smcjax.sampler.plan import Plan
from smcjax.sampler.result import Result
from smcjax.sampler.state import Ending, SMCState, Source


@compiled()
def read_result(plan: Plan, state: SMCState) -> Result:
    """Put a state in the user's terms, and refine the evidence of a finished one."""
    spent = (state.status == Status.RUNNING) & plan.exhausted(state)
    status = jnp.where(spent, jnp.int32(Status.BUDGET_SPENT), state.status)
    state, sound, refinement, refined, cost, suspects = plan.course.conclude(
        plan, dataclasses.replace(state, status=status)
    )
    population, recycler, status = state._population, state._recycler, state.status
    ok, num_nans = status == Status.SUCCESS, state._counts.nans + cost.nans
    died = status == Status.ZERO_LIKELIHOOD
    if plan.frozen:  # such runs belong to the unbiased estimate
        died |= (status == Status.NAN_LIKELIHOOD) | (status == Status.NO_WEIGHT)
    plain = jnp.where(sound, state._log_evidence, jnp.where(died, -jnp.inf, jnp.nan))
    plain_se = jnp.where(sound, state._errors.log_evidence_se, jnp.nan)
    reported = jnp.stack([plain, plain_se])
    if refinement is not None:
        better = jnp.stack([refinement.log_evidence, refinement.log_evidence_se])
        reported = jnp.where(refined, better, reported)
    num_divergences = jnp.sum(state.history.num_divergences, dtype=jnp.int32)
    particles = plan.model.constrain(population.particles.point)
    rounded = sound & diagnostics.rounded_values(population, plan.model.layout, particles)
    flags = flags_of(
        (rounded.any(), Flag.LOST_PRECISION),
        (sound & state._errors.tracker.collapsed(population.weights), Flag.FEW_ANCESTORS),
        (sound & diagnostics.lost_precision(population, state._target), Flag.LOST_PRECISION),
        (diagnostics.lost_mass(num_divergences, plan.num_chains, plain_se), Flag.DIVERGENCES),
        (recycler.overflowed if recycler else False, Flag.FULL_BUFFER),
    )
    result = Result(
        particles=particles,
        weights=population.weights,
        log_evidence=reported[0],
        log_evidence_se=reported[1],
        refined=refined,
        smc_log_evidence=plain,
        smc_log_evidence_se=plain_se,
        refinement=refinement,
        recycled=recycler.estimates(plan.model, ok) if recycler else {},
        batches=state._batches,
        status=status,
        flags=state._flags | flags,
        num_stages=state.num_stages,
        num_nans=num_nans,
        num_divergences=num_divergences,
        history=state.history,
        _other_evaluations=jnp.stack([state._other_evaluations, cost.evaluations]),
        _surplus=state.history._surplus,
        _source=_source(plan, state),
        _ending=_ending(plan, state, ok),
        _likelihood=_likelihood(plan),
        _highest=jnp.max(population.particles.log_likelihood),
        _bad_coordinate=state._bad_coordinate,
        _suspects=None if suspects is None else suspects | rounded,
        _layout=plan.model.layout,
        _chunk_size=plan.model.chunk_size,
    )
    return placed(plan.shards, result)


def _likelihood(plan: Plan) -> Likelihood | None:
    """A score is no likelihood. Frozen runs come by the thousand, and each would copy the data."""
    return None if plan.frozen or isinstance(plan.path, Levels) else plan.model.joint.likelihood


def _source(plan: Plan, state: SMCState) -> Source:
    kind = plan.path.kind
    end = state._target.temperature if issubclass(kind, Tempering | Levels) else jnp.ones(())
    return Source(state._seed, end, kind, plan.frozen, plan.earlier is not None)


def _ending(plan: Plan, state: SMCState, ok: jax.Array) -> Ending:
    population, target = state._population, state._target
    log_density = target.log_density(population.particles)
    particles = dataclasses.replace(
        population.particles.without_gradients(),
        log_prior=log_density,
        log_likelihood=jnp.zeros_like(log_density),
        memory=None,
    )
    seen = target.end if isinstance(target, Partial) else plan.model.layout.num_observations or 0
    return Ending(
        particles,
        population.log_weights,
        state._log_evidence,
        state._errors,
        state._flags,
        ok,
        jnp.int32(seen),
        plan.num_chains,
    )
