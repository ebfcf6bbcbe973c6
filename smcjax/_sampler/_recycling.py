"""Keep every stage's particles and candidates, for the recycling estimators of South et al."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, pytree
from .._core import DEATHS, Flag, Particles, Population, Status, flags_of
from .._results import Result
from ..estimators import Archive, ProposalSource, Recycled, Recycling
from ..kernels import Chains, Kernel, Stage
from ._algorithm import Algorithm, Wrapper
from ._plan import Plan
from ._state import State


@pytree
class Recycle(Wrapper):
    """Its state is a `Recycler`, whose archive of candidates it lends to the kernel."""

    request: Recycling

    name = "recycling"

    def init(self, plan: Plan, key: Array) -> State:
        state = self.inner.init(plan, key)
        draws, proposals = state.population.particles, plan.kernel.proposals(state.tuning)
        recycler = self.request.begin(draws, state.target, proposals, plan.max_stages)
        return state.with_extras(recycling=recycler)

    def step(self, plan: Plan, state: State) -> State:
        before, recycler = state, state.extras[self.name]
        if recycler.candidates is None:
            state = self.inner.step(plan, state)
        else:
            lent = replace(state, tuning=(state.tuning, recycler.candidates))
            state = self.inner.step(replace(plan, kernel=_Archiving(plan.kernel)), lent)
            tuning, candidates = state.tuning
            state = replace(state, tuning=tuning)
            recycler = replace(recycler, candidates=candidates)
        alive = before.running & (state.running | (state.status == Status.SUCCESS))
        evidences = jnp.where(alive, state.log_evidence, -jnp.inf), self._constant(before, state)
        recycler = recycler.after_move(state.population, state.target, *evidences)
        return state.with_extras(recycling=recycler)

    def finish(self, plan: Plan, state: State) -> Result:
        result, recycler = self.inner.finish(plan, state), state.extras[self.name]
        flags = result.flags | flags_of((recycler.overflowed, Flag.FULL_BUFFER))
        return replace(result, recycled=self._estimates(plan, state), flags=flags)

    def options(self) -> dict[str, Any]:
        return {"recycle": self.request}

    def _constant(self, before: State, after: State) -> Array:
        return after.log_evidence

    def _estimates(self, plan: Plan, state: State) -> dict[str, Recycled]:
        return state.extras[self.name].estimates(plan.model, state.status == Status.SUCCESS, {})


@pytree
class FrozenRecycle(Recycle):
    """Its constants and the weights of its stages are a pilot's, so each Z is unbiased.

    Reference: South, Pettitt and Drovandi, section 4.
    """

    log_evidences: Array  # after each stage
    ess: dict[str, Array]

    @classmethod
    def after(cls, pilot: State, inner: Algorithm, request: Recycling) -> Self:
        """With what a finished run that recycled has found."""
        return cls(inner, request, pilot.history.log_evidence, pilot.extras[cls.name].ess)

    def _constant(self, before: State, after: State) -> Array:
        return self.log_evidences[before.num_stages]

    def _estimates(self, plan: Plan, state: State) -> dict[str, Recycled]:
        """A run that died has an estimate too, if its candidates were drawn to the end."""
        recycler = state.extras[self.name]
        whole = recycler.particles.stage == jnp.sum(~jnp.isnan(self.log_evidences))
        died = jnp.isin(state.status, jnp.array(DEATHS))
        return recycler.estimates(
            plan.model, whole & (died | (state.status == Status.SUCCESS)), self.ess
        )


@pytree
class _ArchivingChains(Chains):
    archive: Archive

    def offered(self, candidates: Particles, log_density: Array) -> Self:
        return replace(self, archive=self.archive.add(candidates, log_density))


@pytree
class _Archiving(Kernel):
    """Its tuning is the inner kernel's, and the archive."""

    inner: Kernel

    def tune(self, tuning: tuple[PyTree, Archive], population: Population) -> PyTree:
        own = self.inner.tune(tuning[0], population)
        return own, tuning[1].next_stage(ProposalSource(self.inner.proposals(own)[0]))

    def begin(self, particles: Particles, tuning: tuple[PyTree, Archive], stage: Stage) -> Chains:
        return _ArchivingChains(
            **vars(self.inner.begin(particles, tuning[0], stage)), archive=tuning[1]
        )

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        return self.inner.step(key, chains, stage)

    def end(self, chains: _ArchivingChains) -> PyTree:
        return self.inner.end(chains), chains.archive
