"""Runs that follow a given schedule, and frozen runs, whose tuning is given too (Dai et al. S3)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, keys_at, pytree, repeated, select
from .._core import DEATHS, Particles, Population, Status
from .._models import Counts, FlatModel, Layout
from .._results import Result
from ..densities import Density
from ..kernels import Chains, Kernel, Stage
from ..moves import Move, Moved, Transition
from ..paths import Advance, Fault, PathWrapper, Target
from ._algorithm import Wrapper
from ._plan import Plan
from ._recycling import Recycle
from ._state import State


@pytree
class Scheduled(Wrapper):
    """The targets are fixed, and the other parts still adapt. Arrays by stage are padded."""

    goals: Array  # each target's `progress`
    num_stages: Array
    valid: Array  # whether the runs that it was taken from finished

    def init(self, plan: Plan, key: Array) -> State:
        state = self.inner.init(plan, key)
        return replace(state, status=jnp.where(self.valid, state.status, Status.NO_SCHEDULE.value))

    def step(self, plan: Plan, state: State) -> State:
        index = state.num_stages
        path = _Toward(plan.path, self.goals[index], last=index + 1 >= self.num_stages)
        return self.inner.step(replace(plan, path=path), state)


@pytree
class Frozen(Wrapper):
    """Nothing depends on the particles but their weights. It wraps a `Scheduled` algorithm.

    A frozen step is an ordinary one whose new tuning is thrown away. So kernels need no frozen
    variant, and the compiler drops their adaptation.
    """

    tunings: PyTree
    num_steps: Array  # 0 in a stage with no move
    key: Array  # for the random choices that all chains share

    def init(self, plan: Plan, key: Array) -> State:
        """Even the key of the run that it was tuned on must give it other particles."""
        kernel = _Tuned(plan.kernel, jax.tree.map(lambda x: x[0], self.tunings), self.key)
        state = self.inner.init(replace(plan, kernel=kernel), keys_at(key, jnp.int32(0)))
        return replace(state, origin=replace(state.origin, seed=jax.random.key_data(key)))

    def step(self, plan: Plan, state: State) -> State:
        index = state.num_stages
        tuning, steps = jax.tree.map(lambda x: x[index], (self.tunings, self.num_steps))
        path, move = _MovingIf(plan.path, steps > 0), cast(Move, _Counted(plan.move, steps))
        kernel = _Tuned(plan.kernel, tuning, keys_at(self.key, index))
        parts = replace(plan, path=path, kernel=kernel, move=move)
        return self.inner.step(parts, state)

    def repeat(self, plan: Plan, step: Callable[[State], State], state: State) -> State:
        """The stages stay the same for every run of a batch, even once some have failed.

        Under `vmap`, the runs then share one tuning and take one side of each branch.
        """

        def stage(index: Array, carry: tuple[State, Target]) -> tuple[State, Target]:
            state, target = carry
            moved = step(replace(state, num_stages=index, target=target))
            # Independent candidates owe nothing to the particles, so they count even after a death.
            lasting = {name: x for name, x in moved.extras.items() if name == Recycle.name}
            kept = select(state.running, moved, replace(state, key=moved.key))
            return kept.with_extras(**lasting), moved.target

        assert isinstance(self.inner, Scheduled)
        start = state, state.target
        return jax.lax.fori_loop(jnp.int32(0), self.inner.num_stages, stage, start)[0]

    def finish(self, plan: Plan, state: State) -> Result:
        """A run that lost all its weight belongs to the unbiased estimate, as Z = 0.

        Frozen runs come by the thousand, so none keeps a copy of the likelihood's data.
        """
        result = self.inner.finish(plan, state)
        died = jnp.isin(state.status, jnp.array(DEATHS))
        log_evidence = jnp.where(died, -jnp.inf, result.log_evidence)
        result = replace(result, log_evidence=log_evidence, smc_log_evidence=log_evidence)
        return replace(
            result, _likelihood=None, _provenance=replace(result._provenance, frozen=True)
        )


@pytree
class Tunings(Wrapper):
    """It keeps the tuning with which each stage ended."""

    name = "tunings"

    def init(self, plan: Plan, key: Array) -> State:
        state = self.inner.init(plan, key)
        blank = jax.tree.map(jnp.zeros_like, state.tuning)
        return state.with_extras(tunings=repeated(plan.max_stages, blank))

    def step(self, plan: Plan, state: State) -> State:
        index, state = state.num_stages, self.inner.step(plan, state)
        kept = jax.tree.map(
            lambda x, new: x.at[index].set(new), state.extras[self.name], state.tuning
        )
        return state.with_extras(tunings=kept)


@pytree
class _Toward(PathWrapper):
    goal: Array
    last: Array

    def advance(
        self,
        key: Array,
        target: Target,
        population: Population,
        model: FlatModel,
        goal: Array | None = None,
    ) -> Advance:
        return self.inner.advance(key, target, population, model, self.goal)

    def audit(
        self, target: Target, population: Population, model: FlatModel
    ) -> tuple[list[Fault], Counts]:
        faults, cost = self.inner.audit(target, population, model)
        short = self.last & ~self.inner.finished(target, model.layout)
        return [*faults, (short, Status.NO_SCHEDULE)], cost

    def finished(self, target: Target, layout: Layout) -> Array:
        return self.last


@pytree
class _MovingIf(PathWrapper):
    moves: Array

    def needs_move(self, *reweighted: Any) -> Array | bool:
        return self.inner.needs_move(*reweighted) is True or self.moves


@pytree
class _Tuned(Kernel):
    """It has no tuning of its own to carry from stage to stage."""

    inner: Kernel
    tuning: PyTree
    key: Array

    def proposals(self, tuning: None) -> tuple[Density, ...]:
        return self.inner.proposals(self.tuning)

    def begin(self, particles: Particles, tuning: None, stage: Stage) -> Chains:
        return self.inner.begin(particles, self.tuning, stage)

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        stage = replace(stage, shared_key=self.key, frozen=True).branched(chains.num_steps)
        return replace(self.inner.step(key, chains, stage), tuning=self.tuning)

    def end(self, chains: Chains) -> None:
        return None


@pytree
class _Counted:
    inner: Move
    steps: Array

    def select(self, key: Array, population: Population) -> tuple[Array, Array | bool]:
        return self.inner.select(key, population)

    def run(self, key: Array, chains: Chains, old: Particles, transition: Transition) -> Moved:
        return self.inner.run(key, chains, old, transition, self.steps)
