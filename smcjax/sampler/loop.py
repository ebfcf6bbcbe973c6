"""The SMC sampler itself: draw a population, then reweight, tune and move until done."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.population import Population
from smcjax.core.pytree import pytree, static
from smcjax.core.status import Flag, Status
from smcjax.core.weights import effective_sample_size
from smcjax.densities._protocol import Family
from smcjax.estimators import _diagnostics as diagnostics
from smcjax.estimators._errors import Errors
from smcjax.estimators._protocol import VarianceEstimator
from smcjax.estimators._recycling import Recycling
from smcjax.estimators._refinement import Refinement, refine, verdict
from smcjax.kernels._protocol import Chains, Kernel
from smcjax.models.flat import Counts, FlatModel, StartRequest
from smcjax.moves._protocol import Move
from smcjax.paths._protocol import Path
from smcjax.sampler.result import Result
from smcjax.sampler.state import History, SMCState


@pytree
class Loop:
    """A model and its parts, with every default settled. Its methods are pure."""

    model: FlatModel
    path: Path
    move: Move
    kernel: Kernel
    estimator: VarianceEstimator
    start: StartRequest | None
    refiner: Family | None  # to refine from, if the kernel has no proposal; None: do not refine
    recycling: Recycling | None
    num_particles: int = static()
    num_chains: int = static()
    max_stages: int = static()

    @jax.jit
    def run(self, key: Array) -> Result:
        """A whole run as one program."""
        return self.result(jax.lax.while_loop(is_running, self.advance, self.init(key)))

    @jax.jit
    def init(self, key: Array) -> SMCState:
        """Draw the first population, from the start or else from the prior."""
        key, draw_key, start_key = jax.random.split(key, 3)
        start, found, searched = None, jnp.array(True), jnp.int32(0)
        if self.start is not None:
            start, found, searched = self.start.prepare(start_key, self.model)
        model = dataclasses.replace(self.model, start=start)
        particles, counts = model.evaluate(model.draw(draw_key, self.num_particles))
        bad_draws, bad_coordinate = diagnostics.unusable_draws(particles, start is not None)
        all_zero = jnp.all(particles.log_likelihood == -jnp.inf)
        status = _first_status(
            (~found, Status.NO_MODE),
            (bad_draws, Status.BAD_PRIOR_DRAWS),
            (counts.infinities > 0, Status.INFINITE_LIKELIHOOD),
            (all_zero & (counts.nans > 0), Status.NAN_LIKELIHOOD),
            (all_zero, Status.ZERO_LIKELIHOOD),
        )
        target, tuning = self.path.start(), self.kernel.init(model.layout, self.num_particles)
        proposals, refiner, recycler = self.kernel.proposals(tuning), None, None
        if self.refiner is not None and not proposals:
            refiner = self.refiner.init(model.layout, self.num_particles)
        if self.recycling is not None:
            recycler = self.recycling.begin(particles, target, proposals, self.max_stages)
        return SMCState(
            num_stages=jnp.int32(0),
            status=status,
            history=History.empty(self.max_stages),
            _key=key,
            _population=Population.equally_weighted(particles, self.num_chains),
            _target=target,
            _tuning=tuning,
            _log_evidence=jnp.zeros(()),
            _errors=Errors.start(self.estimator, self.num_particles, self.num_chains),
            _counts=counts,
            _flags=jnp.int32(0),
            _bad_coordinate=bad_coordinate,
            _start=start,
            _first_evaluations=searched + counts.evaluations,
            _recycler=recycler,
            _refiner=refiner,
        )

    @jax.jit
    def step(self, state: SMCState) -> SMCState:
        """Advance a running state, and leave a finished one as it is."""
        return jax.lax.cond(is_running(state), self.advance, lambda state: state, state)

    def advance(self, state: SMCState) -> SMCState:
        """Go to the next target: reweight, tune, then resample and move."""
        key, move_key = jax.random.split(state._key)
        target, log_increments = self.path.advance(state._target, state._population)
        weighted, log_ratio = state._population.reweighted(log_increments)
        tuning = self.kernel.tune(state._tuning, weighted)
        finished = self.path.finished(target)
        refiner = state._refiner and jax.lax.cond(
            finished, lambda density: density.refit(weighted), lambda same: same, state._refiner
        )
        recycler = state._recycler
        recorder = recycler.recorder_for(self.kernel.proposals(tuning)) if recycler else None
        begin = functools.partial(Chains.start, tuning=tuning, recorder=recorder)
        step = functools.partial(self.kernel.step, model=self._model_of(state), target=target)
        population, ancestors, chains = self.move.renew(move_key, weighted, begin, step)

        log_evidence = state._log_evidence + log_ratio
        correlation, stuck = diagnostics.mixing(weighted.particles.take(ancestors), population)
        errors = state._errors.reweighted(state._population.weights, weighted.weights)
        errors = errors.moved(ancestors, population.weights, stuck, self.model.dimension)
        entry = History(
            temperature=target.temperature,
            ess=effective_sample_size(weighted.weights),
            acceptance=chains.acceptance,
            log_evidence=log_evidence,
            log_evidence_se=errors.log_evidence_se,
            num_roots=errors.roots.count_families(),
            correlation=correlation,
            num_steps=chains.num_steps,
            num_evaluations=chains.counts.evaluations,
        )
        status = _first_status(
            (chains.counts.infinities > 0, Status.INFINITE_LIKELIHOOD),
            (finished, Status.SUCCESS),
            (state.num_stages + 1 >= self.max_stages, Status.MAX_STAGES),
        )
        flags = _flags(
            (stuck & ~errors.remembers, Flag.POOR_MIXING),
            (diagnostics.uneven_weights(weighted), Flag.UNEVEN_WEIGHTS),
            (finished & (chains.counts.uncovered > 0), Flag.NARROW_START),
        )
        if recycler is not None:
            recycler = recycler.after_move(chains.recorder, population, target, log_evidence)
        return dataclasses.replace(
            state,
            num_stages=state.num_stages + 1,
            status=status,
            history=state.history.record(state.num_stages, entry),
            _key=key,
            _population=population,
            _target=target,
            _tuning=chains.tuning,
            _log_evidence=log_evidence,
            _errors=errors,
            _counts=state._counts + chains.counts,
            _flags=state._flags | flags,
            _recycler=recycler,
            _refiner=refiner,
        )

    @jax.jit
    def result(self, state: SMCState) -> Result:
        """Read a state in the user's terms, and refine the evidence of a finished one."""
        population, recycler = state._population, state._recycler
        refinement, cost = self._refine(state)
        status = jnp.where(cost.infinities > 0, jnp.int32(Status.INFINITE_LIKELIHOOD), state.status)
        ok, num_nans = status == Status.SUCCESS, state._counts.nans + cost.nans
        failed = jnp.where(status == Status.ZERO_LIKELIHOOD, -jnp.inf, jnp.nan)
        plain = jnp.where(ok, state._log_evidence, failed)
        plain_se = jnp.where(ok, state._errors.log_evidence_se, jnp.nan)
        reported, refined, disagrees = jnp.stack([plain, plain_se]), jnp.bool(0), jnp.bool(0)
        if refinement is not None:
            refined, disagrees = verdict(refinement, plain, plain_se)
            better = jnp.stack([refinement.log_evidence, refinement.log_evidence_se])
            reported = jnp.where(refined, better, reported)
        flags = _flags(
            (num_nans != 0, Flag.NAN_LIKELIHOOD),
            (ok & state._errors.tracker.collapsed(population.weights), Flag.FEW_ANCESTORS),
            (ok & diagnostics.lost_precision(population), Flag.LOST_PRECISION),
            (disagrees, Flag.DISAGREEMENT),
            (cost.uncovered > 0, Flag.NARROW_START),
            (recycler.overflowed if recycler else jnp.array(False), Flag.FULL_BUFFER),
        )
        return Result(
            particles=self.model.constrain(population.particles.position),
            weights=population.weights,
            log_evidence=reported[0],
            log_evidence_se=reported[1],
            refined=refined,
            smc_log_evidence=plain,
            smc_log_evidence_se=plain_se,
            refinement=refinement,
            recycled=recycler.estimates(self.model, ok) if recycler else {},
            status=status,
            flags=state._flags | flags,
            num_stages=state.num_stages,
            num_nans=num_nans,
            history=state.history,
            _other_evaluations=state._first_evaluations + cost.evaluations,
            _errors=state._errors,
            _bad_coordinate=state._bad_coordinate,
            _layout=self.model.layout,
            _chunk_size=self.model.chunk_size,
        )

    def _refine(self, state: SMCState) -> tuple[Refinement | None, Counts]:
        if self.refiner is None:
            return None, Counts.zero()
        density = state._refiner or self.kernel.proposals(state._tuning)[0]
        spent = state._first_evaluations + jnp.sum(state.history.num_evaluations, dtype=float)
        run = state._population, state._errors, state._log_evidence
        evaluations = jnp.where(state.status == Status.SUCCESS, spent, 0)
        return refine(state._key, self._model_of(state), density, *run, evaluations)

    def _model_of(self, state: SMCState) -> FlatModel:
        return dataclasses.replace(self.model, start=state._start)


def is_running(state: SMCState) -> Array:
    """Whether the run has neither finished nor failed."""
    return state.status == Status.RUNNING


def _first_status(*cases: tuple[Array, Status]) -> Array:
    status = jnp.int32(Status.RUNNING)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, jnp.int32(outcome), status)
    return status


def _flags(*cases: tuple[Array, Flag]) -> Array:
    return sum((raised * jnp.int32(flag) for raised, flag in cases), start=jnp.int32(0))
