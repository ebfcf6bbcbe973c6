"""The first state of a run."""

from dataclasses import replace
from typing import Any

import chex
from jax import Array

from .._backend import key_data, split, xp
from .._core import Particles, Population, Status, first_status, tally
from .._models import Counts
from .._results import History
from ..estimators import Errors, diagnostics
from ..paths import Fault
from ._plan import Plan
from ._state import Origin, State


def init(plan: Plan, key: Array) -> State:
    """Draw equally weighted particles from the start, for the path's first target."""
    seed, (key, draw_key, start_key) = key_data(key), split(key, 3)
    model = plan.model.without_gradient() if plan.path.rereads else plan.model
    model = model.seen_by(plan.path.first_view())
    density, found, searched = plan.start.prepare(start_key, model)
    model = replace(model, start=density)
    particles, counts = plan.start.populate(draw_key, model, plan.num_particles)
    chex.assert_shape(particles.position, (model.dimension, plan.num_particles))

    bad_draws, bad_coordinate = diagnostics.unusable_draws(particles, density is not None)
    all_zero = tally(particles.log_likelihood > -xp.inf) == 0
    state = State(
        num_stages=xp.int32(0),
        status=first_status(
            (~found, Status.NO_MODE),
            (bad_draws, Status.BAD_PRIOR_DRAWS),
            *likelihood_faults(counts, all_zero),
        ),
        history=History._empty(plan.max_stages),
        key=key,
        origin=Origin(seed, density, bad_coordinate),
        target=plan.path.start(),
        tuning=plan.kernel.init(model.layout, plan.num_particles),
        counts=counts,
        other_evaluations=searched + counts.evaluations,
        extras={},
        **_unweighted(plan, particles),
    )
    return state.with_extras(**{x.name: x.init(plan, state) for x in plan.recorders})


def restarted(plan: Plan, state: State, particles: Particles) -> State:
    """The state with these particles, which owe the old ones no weight, error or flag."""
    return replace(state, **_unweighted(plan, particles))


def likelihood_faults(counts: Counts, all_zero: Array) -> list[Fault]:
    """The ways in which the likelihood at a population can end a run."""
    return [
        (counts.infinities > 0, Status.INFINITE_LIKELIHOOD),
        (all_zero & (counts.nans > 0), Status.NAN_LIKELIHOOD),
        (all_zero, Status.ZERO_LIKELIHOOD),
    ]


def _unweighted(plan: Plan, particles: Particles) -> dict[str, Any]:
    return {
        "population": Population.equally_weighted(particles, plan.num_chains, plan.shards),
        "log_evidence": xp.zeros(()),
        "errors": Errors.start(plan.estimator, plan.num_particles, plan.num_chains, plan.shards),
        "flags": xp.int32(0),
    }
