"""Keep every stage's particles and candidates, for the recycling estimators of South et al."""

from dataclasses import replace
from typing import Any, Self

from jax import Array

from ..backend import PyTree, pytree
from ..core import Flag, Particles, Population, flags_of
from ..estimators import Archive, ProposalSource, Recycling
from ..kernels import Chains, Kernel, Stage
from ..results import Result
from ..sampler import Plan, State, Wrapper


@pytree
class Recycle(Wrapper):
    """Its state is a `Recycler`, whose archive of candidates it lends to the kernel."""

    request: Recycling

    def init(self, plan: Plan, key: Array) -> State:
        state = self.inner.init(plan, key)
        draws, proposals = state.population.particles, plan.kernel.proposals(state.tuning)
        recycler = self.request.begin(draws, state.target, proposals, plan.max_stages)
        return state.with_extras(recycling=recycler)

    def step(self, plan: Plan, state: State) -> State:
        recycler = state.extras["recycling"]
        if recycler.candidates is None:
            state = self.inner.step(plan, state)
        else:
            lent = replace(state, tuning=(state.tuning, recycler.candidates))
            state = self.inner.step(replace(plan, kernel=_Archiving(plan.kernel)), lent)
            tuning, candidates = state.tuning
            state = replace(state, tuning=tuning)
            recycler = replace(recycler, candidates=candidates)
        recycler = recycler.after_move(state.population, state.target, state.log_evidence)
        return state.with_extras(recycling=recycler)

    def finish(self, plan: Plan, state: State) -> Result:
        result, recycler = self.inner.finish(plan, state), state.extras["recycling"]
        flags = result.flags | flags_of((recycler.overflowed, Flag.FULL_BUFFER))
        return replace(result, recycled=recycler.estimates(plan.model, result.ok), flags=flags)

    def options(self) -> dict[str, Any]:
        return {"recycle": self.request}


@pytree
class _ArchivingChains(Chains):
    archive: Archive

    def offered(self, candidates: Particles, log_density: Array) -> Self:
        return replace(self, archive=self.archive.add(candidates, log_density))


@pytree
class _Archiving(Kernel):
    """Its tuning is the inner kernel's, and the archive."""

    inner: Kernel

    def tune(self, tuning: Any, population: Population) -> PyTree:
        own = self.inner.tune(tuning[0], population)
        return own, tuning[1].next_stage(ProposalSource(self.inner.proposals(own)[0]))

    def begin(self, particles: Particles, tuning: Any, stage: Stage) -> Chains:
        return _ArchivingChains.start(particles, *tuning)

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        return self.inner.step(key, chains, stage)

    def end(self, chains: _ArchivingChains) -> PyTree:
        return self.inner.end(chains), chains.archive
