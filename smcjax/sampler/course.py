"""What a run does between its stages, and how it is concluded."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from smcjax.core.compiling import Options
from smcjax.core.pytree import pytree
from smcjax.core.status import Flag, Status, flags_of, stopped_early
from smcjax.estimators._refinement import Refinement, refine, verdict
from smcjax.models.flat import Counts
from smcjax.sampler.state import SMCState

if TYPE_CHECKING:
    from smcjax.sampler.plan import Plan


class Conclusion(NamedTuple):
    """What a result is to report."""

    state: SMCState  # with the status and the flags that the result has
    estimated: Array  # whether its evidence holds
    refinement: Refinement | None
    refined: Array
    cost: Counts
    suspects: Array | None = None  # the coordinates that the status or the flags concern


@pytree
class Course:
    """By default a run passes along its path once, and then refines its evidence."""

    def compiler_options(self, plan: "Plan") -> Options:
        """Those of the programs of a small eager run."""
        return ()

    def begin(self, plan: "Plan", state: SMCState) -> SMCState:
        """Complete the first state."""
        return state

    def before(self, plan: "Plan", state: SMCState) -> SMCState:
        """Prepare a stage."""
        return state

    def after(self, plan: "Plan", state: SMCState) -> SMCState:
        """Review a stage. A run goes on for as long as its status is `RUNNING`."""
        return state

    def conclude(self, plan: "Plan", state: SMCState) -> Conclusion:
        """Read a state, finished or not."""
        refinement, cost = _refine(plan, state)
        status = jnp.where(cost.infinities > 0, jnp.int32(Status.INFINITE_LIKELIHOOD), state.status)
        estimated = (status == Status.SUCCESS) | (
            stopped_early(status) & plan.path.may_end_anywhere
        )
        refined = disagrees = jnp.bool(0)
        if refinement is not None:
            plain = jnp.where(estimated, state._log_evidence, jnp.nan)
            refined, disagrees = verdict(refinement, plain, state._errors.log_evidence_se)
            refined &= ~state._errors.blind  # it takes the last particles to follow the posterior
        flags = state._flags | flags_of(
            (state._counts.nans + cost.nans != 0, Flag.NAN_LIKELIHOOD),
            (disagrees, Flag.DISAGREEMENT),
            (cost.uncovered > 0, Flag.NARROW_START),
        )
        state = dataclasses.replace(state, status=status, _flags=flags)
        return Conclusion(state, estimated, refinement, refined, cost)


def _refine(plan: "Plan", state: SMCState) -> tuple[Refinement | None, Counts]:
    if plan.refiner is None:
        return None, Counts.zero()
    density = state._refiner or plan.kernel.proposals(state._tuning)[0]
    run = state._population, state._errors, state._log_evidence
    # Most evaluations of an estimate are of a few observations, and each draw here is of all.
    spent = jnp.array(plan.num_particles, float) if plan.model.estimated else state._spent
    if plan.max_evaluations is not None:  # refinement may take twice what it is told
        spent = jnp.clip((plan.max_evaluations - state._spent) / 2, 0, spent)
    evaluations = jnp.where(state.status == Status.SUCCESS, spent, 0)
    return refine(state._key, plan.model_in(state), state._target, density, *run, evaluations)
