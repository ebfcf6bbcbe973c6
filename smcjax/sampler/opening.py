"""The first state of a run: fresh draws, or the particles of an earlier run."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.compiling import compiled
from smcjax.core.keys import split
from smcjax.core.noise import keys_at
from smcjax.core.population import Particles, Population
from smcjax.core.status import Status, first_status
from smcjax.core.weights import tally
from smcjax.estimators import _diagnostics as diagnostics
from smcjax.estimators._batches import Batches
from smcjax.estimators._errors import Errors
from smcjax.models.flat import Counts, FlatModel
from smcjax.paths._data import DataTempering, Partial
from smcjax.sampler.placement import placed
from smcjax.sampler.plan import Plan
from smcjax.sampler.state import Ending, History, SMCState


@compiled()
def first_state(plan: Plan, key: Array) -> SMCState:
    """Draw the first population from the start or the prior, or take over an earlier one."""
    seed = jax.random.key_data(key)
    if plan.frozen:  # even the key of the run that it was tuned on must give it other particles
        key = keys_at(key, jnp.int32(0))
    key, draw_key, start_key = split(key, 3)
    earlier, layout, target = plan.earlier, plan.model.layout, plan.path.start()
    model = plan.model.without_gradient() if plan.path.rereads else plan.model
    if earlier is None:
        model = model.seen_by(plan.path.first_view())
    else:
        target = Partial.given(earlier.num_observations)
        model = model.seen_by(target)
    found, searched = jnp.array(True), jnp.int32(0)
    if plan.start is not None:
        start, found, searched = plan.start.prepare(start_key, model)
        model = dataclasses.replace(model, start=start)
    if earlier is None:
        particles, counts = model.populate(draw_key, plan.num_particles)
    else:
        particles, counts = model.evaluate(earlier.particles.point)

    bad_draws, bad_coordinate = diagnostics.unusable_draws(particles, model.start is not None)
    tuning = None if plan.frozen else plan.kernel.init(layout, plan.num_particles)
    proposals = () if plan.frozen else plan.kernel.proposals(tuning)
    refiner, recycler, batches = None, None, None
    if plan.refiner is not None and not proposals:
        refiner = plan.refiner.init(layout, plan.num_particles)
    if plan.recycling is not None:
        recycler = plan.recycling.begin(particles, target, proposals, plan.max_stages)
    if isinstance(plan.path, DataTempering):
        batches = Batches._empty(plan.path.min_stages(layout), model)
    all_zero = tally(particles.log_likelihood > -jnp.inf) == 0
    state = SMCState(
        num_stages=jnp.int32(0),
        status=first_status(
            *([(~plan.script.sound, Status.NO_SCHEDULE)] if plan.script else []),
            (~found, Status.NO_MODE),
            (bad_draws, Status.BAD_PRIOR_DRAWS),
            *likelihood_failures(counts, all_zero & (not plan.transports)),
        ),
        history=History._empty(plan.max_stages),
        _key=key,
        _seed=seed,
        _population=Population.equally_weighted(particles, plan.num_chains, plan.shards),
        _target=target,
        _tuning=tuning,
        _log_evidence=jnp.zeros(()),
        _errors=Errors.start(plan.estimator, plan.num_particles, plan.num_chains, plan.shards),
        _counts=counts,
        _flags=jnp.int32(0),
        _bad_coordinate=bad_coordinate,
        _start=model.start,
        _other_evaluations=searched + counts.evaluations,
        _recycler=recycler,
        _refiner=refiner,
        _batches=batches,
    )
    state = state if earlier is None else _going_on(state, earlier, plan, model)
    return placed(plan.shards, plan.course.begin(plan, state))


def starting_over(plan: Plan, state: SMCState, particles: Particles) -> SMCState:
    """The state with new particles, which owe the old ones no weight, error or doubt."""
    return dataclasses.replace(
        state,
        _population=Population.equally_weighted(particles, plan.num_chains, plan.shards),
        _log_evidence=jnp.zeros(()),
        _errors=Errors.start(plan.estimator, plan.num_particles, plan.num_chains, plan.shards),
        _flags=jnp.int32(0),
    )


def likelihood_failures(counts: Counts, all_zero: Array) -> list[tuple[Array, Status]]:
    """The ways in which the likelihood at a population can end a run."""
    return [
        (counts.infinities > 0, Status.INFINITE_LIKELIHOOD),
        (all_zero & (counts.nans > 0), Status.NAN_LIKELIHOOD),
        (all_zero, Status.ZERO_LIKELIHOOD),
    ]


def _going_on(state: SMCState, earlier: Ending, plan: Plan, model: FlatModel) -> SMCState:
    """Inherit an earlier run, if its particles follow the posterior of the first observations."""
    particles = state._population.particles
    agree = particles.agrees_with(earlier.particles) | (earlier.log_weights == -jnp.inf)
    sound = earlier.ok & jnp.all(agree) & ~plan.path.finished(state._target, model.layout)
    return dataclasses.replace(
        state,
        status=first_status((~sound, Status.CHANGED_DATA)),
        _population=Population(particles, earlier.log_weights, plan.num_chains, plan.shards),
        _log_evidence=earlier.log_evidence,
        _errors=state._errors.continued_from(earlier.errors),
        _flags=earlier.flags,
    )
