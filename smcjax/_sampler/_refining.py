"""Estimate the evidence again at the end of a run, by bridge sampling."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend import compiled_call, pytree, static, when, xp
from .._core import Flag, Status, flags_of
from .._models import Counts
from .._results import Result
from ..densities import Density, Family
from ..estimators import Refinement, refine, verdict
from ._algorithm import Wrapper
from ._plan import Plan, Recorder
from ._state import State


@pytree
class Refining(Wrapper):
    """It draws from the kernel's independent proposal, or else from a density of its own."""

    fit: "DensityFit"

    def init(self, plan: Plan, key: Array) -> State:
        return self.inner.init(replace(plan, recorders=(*plan.recorders, self.fit)), key)

    def step(self, plan: Plan, state: State) -> State:
        return self.inner.step(replace(plan, recorders=(*plan.recorders, self.fit)), state)

    def finish(self, plan: Plan, state: State) -> Result:
        refinement, cost = self._refinement(plan, state)
        status = jnp.where(cost.infinities > 0, jnp.int32(Status.INFINITE_LIKELIHOOD), state.status)
        plain = jnp.where(status == Status.SUCCESS, state.log_evidence, jnp.nan)
        refined, disagrees = verdict(refinement, plain, state.errors.log_evidence_se)
        refined &= ~state.errors.unmixed  # it takes the last particles to follow the posterior
        flags = flags_of((disagrees, Flag.DISAGREEMENT), (cost.uncovered > 0, Flag.NARROW_START))
        state = replace(state, status=status, flags=state.flags | flags, counts=state.counts + cost)
        result = self.inner.finish(plan, state)
        costs = jnp.append(result._other_evaluations, cost.evaluations)
        return replace(with_refinement(result, refinement, refined), _other_evaluations=costs)

    def options(self) -> dict[str, Any]:
        return {"refine": self.fit.family}

    def _refinement(self, plan: Plan, state: State) -> tuple[Refinement, Counts]:
        density = state.extras[self.fit.name] or plan.kernel.proposals(state.tuning)[0]
        run = state.population, state.errors, state.log_evidence
        # Most evaluations of an estimate are of a few observations, and each draw here is of all.
        spent = jnp.array(plan.num_particles, float) if plan.model.estimated else state.spent
        if plan.max_evaluations is not None:  # refinement may take twice what it is told
            spent = jnp.clip((plan.max_evaluations - state.spent) / 2, 0, spent)
        evaluations = jnp.where(state.status == Status.SUCCESS, spent, 0)
        return refine(state.key, plan.model_in(state), state.target, density, *run, evaluations)


@pytree
class DensityFit(Recorder):
    """A density fitted in the last stage, unless the kernel has one to offer.

    A density flatters the particles that it was fitted to, so the fit comes before the move
    whenever the particles already follow the target there.
    """

    family: Family
    after_move: bool = static()

    name = "density"

    def init(self, plan: Plan, state: State) -> Density | None:
        if plan.kernel.proposals(state.tuning):
            return None
        return self.family.init(plan.model.layout, plan.num_particles)

    def update(self, own: Any, plan: Plan, weighted: State, moved: State) -> Density | None:
        population = (moved if self.after_move else weighted).population
        last = plan.path.finished(moved.target, plan.model.layout)
        return own and when(
            last, lambda density: compiled_call(type(density).refit, density, population), own
        )


def with_refinement(result: Result, refinement: Refinement, reported: Array) -> Result:
    """The result with a second estimate, which replaces the plain one if it is to be reported."""
    value = xp.where(reported, refinement.log_evidence, result.log_evidence)
    error = xp.where(reported, refinement.log_evidence_se, result.log_evidence_se)
    result = replace(result, log_evidence=value, log_evidence_se=error)
    return replace(result, refined=reported, refinement=refinement)
