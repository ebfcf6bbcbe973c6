"""Adaptive importance sampling, the algorithm for models whose every call is taken to be dear."""

from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from jax import Array

from .._backend import PyTree, pytree, split, when, xp
from .._core import Status, first_status
from .._models import Counts
from .._sampler import Algorithm, Earlier, Plan, State, Unevaluated, likelihood_faults, recorded
from ..paths import Fault, Target
from ._importance_sample import ImportanceSample, Weights

T = TypeVar("T", bound=Target)
_SEEDS = 1000  # for each half


class Batch(NamedTuple):
    """What a stage's draws gave."""

    sample: ImportanceSample  # with them in it
    cost: Counts
    other_cost: Counts  # of any search that came before them
    search: PyTree = None  # and its state


@pytree
class ImportanceSampler(Algorithm, Generic[T]):
    """A stage fits a proposal to all draws so far, and evaluates a batch from it.

    It then chooses the next target, for which all draws are weighted again. The estimate goes into
    the `State`, so that results, budgets and checkpoints work as they do for SMC. A subclass says
    what the targets are.
    """

    name = "importance"  # of its entry in `State.extras`
    portable = True

    def init(self, plan: Plan, key: Array) -> State:
        """Check the prior by draws that cost no call, and begin with an empty sample."""
        return self.emptied(plan, super().init(replace(plan, start=Unevaluated()), key))

    def step(self, plan: Plan, state: State) -> State:
        key, fit_key, *draw_keys, keep_key = split(state.key, 5)
        old = self.sample_in(state)
        before = self.weights(old, state.target)
        sample = when(
            ~old.unused, lambda x: x.refitted(fit_key, *self.to_fit(plan, x, before)), old
        )
        batch = self.extended(draw_keys, plan, state, sample, before)
        moved = replace(state, key=key, counts=state.counts + batch.cost + batch.other_cost)
        moved = self.advanced(plan, moved, batch, before)
        after, target = self.weights(batch.sample, moved.target), moved.target
        moved = self.showing(keep_key, plan, moved, batch.sample, after).with_history(
            state.num_stages,
            temperature=target.temperature,
            ess=after.ess,
            _progress=target.progress,
        )
        moved = self.holding(moved, batch.sample.thinned(keep_key, after.weights, old.capacity))
        moved = recorded(plan, state, moved, moved)
        lost = (after.ess == 0) & self.gives_up(plan, state, moved)
        status = first_status(
            *likelihood_faults(moved.counts, lost),
            *self.endings(plan, state, moved, batch.sample, after),
            (moved.num_stages >= plan.max_stages, Status.MAX_STAGES),
        )
        return replace(moved, status=status)

    def seeded(self, key: Array, state: State, earlier: Earlier) -> State:
        """The state with a proposal fitted to another sampler's particles.

        They are no draws from a known density, so they do not join the sample.
        """
        empty, population = self.sample_in(state), earlier.population
        particles = population.resampled(key, 2 * _SEEDS, _SEEDS)
        lent = replace(empty, particles=empty.in_halves(particles))
        fitted = lent.refitted(key, xp.ones((2, _SEEDS)), _SEEDS)
        return self.holding(state, replace(fitted, particles=empty.particles))

    def sample_in(self, state: State) -> ImportanceSample:
        """The draws so far."""
        return state.extras[self.name]

    def holding(self, state: State, sample: ImportanceSample) -> State:
        """The state with these."""
        return state.with_extras(importance=sample)

    def emptied(self, plan: Plan, state: State) -> State:
        """The state with room for draws, and none in it."""
        raise NotImplementedError

    def weights(self, sample: ImportanceSample, target: T) -> Weights:
        """What the draws say of a target."""
        raise NotImplementedError

    def to_fit(self, plan: Plan, sample: ImportanceSample, now: Weights) -> tuple[Array, int]:
        """The weights to which a proposal is fitted, and the most points of each half to use."""
        raise NotImplementedError

    def extended(
        self, keys: list[Array], plan: Plan, state: State, sample: ImportanceSample, now: Weights
    ) -> Batch:
        """Evaluate draws from the latest proposal, by two keys."""
        raise NotImplementedError

    def advanced(self, plan: Plan, state: State, batch: Batch, before: Weights) -> State:
        """The state with the furthest target that the draws allow."""
        raise NotImplementedError

    def showing(
        self, key: Array, plan: Plan, state: State, sample: ImportanceSample, now: Weights
    ) -> State:
        """The state with the evidence and its error, and a population taken from the draws."""
        raise NotImplementedError

    def gives_up(self, plan: Plan, before: State, after: State) -> Array:
        """Whether a run that has found no weight has looked for long enough."""
        raise NotImplementedError

    def endings(
        self, plan: Plan, before: State, after: State, sample: ImportanceSample, now: Weights
    ) -> list[Fault]:
        """The ways in which a run that has not failed can end."""
        raise NotImplementedError
