"""Read a state as a result."""

from dataclasses import replace

from jax import Array

from .._backend import PyTree, precision, xp
from .._core import Flag, Particles, Status, flags_of, stopped_early
from .._models import Estimates, reach_of
from .._results import FinalPopulation, Provenance, Result
from ..estimators import diagnostics
from ._plan import Plan
from ._state import State

_FLAT_GAP = 0.01


def finish(plan: Plan, state: State) -> Result:
    """Put a state, finished or not, in the user's terms."""
    population, status, model = state.population, state.status, plan.model
    estimated = (status == Status.SUCCESS) | (stopped_early(status) & plan.path.may_end_anywhere)
    failed = xp.where(status == Status.ZERO_LIKELIHOOD, -xp.inf, xp.nan)
    log_evidence = xp.where(estimated, state.log_evidence, failed)
    error = xp.where(estimated & ~xp.isnan(log_evidence), state.errors.log_evidence_se, xp.nan)
    particles = model.constrain(population.particles.point)
    num_divergences = xp.sum(state.history.num_divergences, dtype=xp.int32)
    flags = state.flags | flags_of((state.counts.nans != 0, Flag.NAN_LIKELIHOOD))
    lossy = diagnostics.lost_mass(num_divergences, plan.num_chains, error)
    result = Result(
        particles=particles,
        weights=population.weights,
        log_evidence=log_evidence,
        log_evidence_se=error,
        smc_log_evidence=log_evidence,
        smc_log_evidence_se=error,
        status=status,
        flags=flags
        | estimated * _doubts(plan, state, particles)
        | flags_of((lossy, Flag.DIVERGENCES)),
        num_stages=state.num_stages,
        num_nans=state.counts.nans,
        num_divergences=num_divergences,
        history=state.history,
        refined=xp.array(False),
        _other_evaluations=state.other_evaluations[None],
        _surplus=state.history._surplus,
        _provenance=Provenance(state.origin.seed, plan.path.end(state.target), plan.path.name),
        _final=_final_population(plan, state, flags),
        _likelihood=None if plan.path.scores else model.joint.likelihood,
        _highest=xp.max(population.particles.log_likelihood),
        _bad_coordinate=state.origin.bad_coordinate,
        _layout=model.layout,
        _chunk_size=model.batch_size,
    )
    for recorder in plan.recorders:
        result = replace(result, **recorder.report(state.extras[recorder.name]))
    return result


def _doubts(plan: Plan, state: State, particles: PyTree) -> Array:
    """The flags that the last population alone can raise."""
    population = state.population
    rounded = diagnostics.rounded_values(population, plan.model.layout, particles).any()
    return flags_of(
        (rounded | diagnostics.lost_precision(population, state.target), Flag.LOST_PRECISION),
        (state.errors.tracker.collapsed(population.weights), Flag.FEW_ANCESTORS),
        (diagnostics.beyond_reach(population, reach_of(plan.model.joint)), Flag.EDGE_OF_CUBE),
        (_is_flat(plan, state), Flag.FLAT_LIKELIHOOD),
    )


def _is_flat(plan: Plan, state: State) -> Array | bool:
    """Whether the run has seen only one log-likelihood, other than the 0 of having no data."""
    if plan.path.name != "tempering" or plan.path.scores or state.origin.start is not None:
        return False
    heights = state.population.particles.log_likelihood
    level = xp.max(heights)
    # The evidence would be lower had the prior any mass below the plateau.
    gap = abs(state.log_evidence - level * plan.path.end(state.target))
    allowed = _FLAT_GAP + 4 * state.errors.log_evidence_se + precision() * abs(level)
    return (xp.min(heights) == level) & (level != 0) & (gap < allowed)


def _final_population(plan: Plan, state: State, flags: Array) -> FinalPopulation:
    population, window = state.population, state.target.window
    log_density = state.target.log_density(population.particles)
    position, discrete = population.particles.point
    return FinalPopulation(
        Particles(position, log_density, xp.zeros_like(log_density), discrete=discrete),
        population.log_weights,
        state.log_evidence,
        state.errors,
        flags,
        ok=state.status == Status.SUCCESS,
        num_observations=xp.int32(window[1] if window else plan.model.layout.num_observations or 0),
        num_chains=plan.num_chains,
        estimates=Estimates.of(plan.model, population.particles, window[1]) if window else None,
    )
