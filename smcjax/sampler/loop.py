"""The SMC sampler itself: draw from the prior, then reweight, tune and move until done."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.population import Population
from smcjax.core.pytree import pytree, static
from smcjax.core.status import Flag, Status
from smcjax.core.weights import effective_sample_size
from smcjax.estimators import _diagnostics as diagnostics
from smcjax.estimators._errors import Errors
from smcjax.estimators._protocol import VarianceEstimator
from smcjax.kernels._protocol import Kernel
from smcjax.models.flat import FlatModel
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
    num_particles: int = static()
    num_chains: int = static()
    max_stages: int = static()

    @jax.jit
    def run(self, key: Array) -> Result:
        """A whole run as one program."""
        return self.result(jax.lax.while_loop(is_running, self.advance, self.init(key)))

    @jax.jit
    def init(self, key: Array) -> SMCState:
        """Draw the first population from the prior."""
        key, draw_key = jax.random.split(key)
        particles, counts = self.model.evaluate(self.model.draw(draw_key, self.num_particles))
        bad_draws, bad_coordinate = diagnostics.unusable_draws(particles)
        all_zero = jnp.all(particles.log_likelihood == -jnp.inf)
        status = _first_status(
            (bad_draws, Status.BAD_PRIOR_DRAWS),
            (counts.infinities > 0, Status.INFINITE_LIKELIHOOD),
            (all_zero & (counts.nans > 0), Status.NAN_LIKELIHOOD),
            (all_zero, Status.ZERO_LIKELIHOOD),
        )
        return SMCState(
            num_stages=jnp.int32(0),
            status=status,
            history=History.empty(self.max_stages),
            _key=key,
            _population=Population.equally_weighted(particles, self.num_chains),
            _target=self.path.start(),
            _tuning=self.kernel.init(self.model.dimension, self.num_particles),
            _log_evidence=jnp.zeros(()),
            _errors=Errors.start(self.estimator, self.num_particles, self.num_chains),
            _counts=counts,
            _flags=jnp.int32(0),
            _bad_coordinate=bad_coordinate,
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
        step = functools.partial(self.kernel.step, model=self.model, target=target)
        population, ancestors, chains = self.move.renew(move_key, weighted, step, tuning)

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
            (self.path.finished(target), Status.SUCCESS),
            (state.num_stages + 1 >= self.max_stages, Status.MAX_STAGES),
        )
        flags = _flags(
            (stuck & ~errors.remembers, Flag.POOR_MIXING),
            (diagnostics.uneven_weights(weighted), Flag.UNEVEN_WEIGHTS),
        )
        return SMCState(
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
            _bad_coordinate=state._bad_coordinate,
        )

    @jax.jit
    def result(self, state: SMCState) -> Result:
        """Read a state in the user's terms."""
        population, ok = state._population, state.status == Status.SUCCESS
        failed = jnp.where(state.status == Status.ZERO_LIKELIHOOD, -jnp.inf, jnp.nan)
        flags = _flags(
            (state._counts.nans != 0, Flag.NAN_LIKELIHOOD),
            (ok & state._errors.tracker.collapsed(population.weights), Flag.FEW_ANCESTORS),
            (ok & diagnostics.lost_precision(population), Flag.LOST_PRECISION),
        )
        return Result(
            particles=self.model.constrain(population.particles.position),
            weights=population.weights,
            log_evidence=jnp.where(ok, state._log_evidence, failed),
            log_evidence_se=jnp.where(ok, state._errors.log_evidence_se, jnp.nan),
            status=state.status,
            flags=state._flags | flags,
            num_stages=state.num_stages,
            num_nans=state._counts.nans,
            history=state.history,
            _errors=state._errors,
            _bad_coordinate=state._bad_coordinate,
            _layout=self.model.layout,
            _chunk_size=self.model.chunk_size,
        )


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
