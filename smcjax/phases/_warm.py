"""Warm starts: an earlier run's particles take the place of tempering from the prior.

The searches for modes are those of any run, so the answer does not rest on the old particles.
"""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array

from .._backend import keys_at, pytree, select, static, when, xp
from .._core import Particles, Population, Status
from .._models import Counts, FlatModel
from .._results import Result
from .._sampler import Algorithm, Earlier, Plan, Start, State, Wrapper
from ._beginning import remembering
from ._climbing import heights_of
from ._costly import DrawsThenChains
from ._powers import tempered
from ._previous import Previous
from ._reweighting import reweighted_if_near
from ._rounds import STATES_FOR_METRIC, Rounds

_STAGES_OF_SEARCH = 2  # at the posterior, which is the least that finding takes
_FIRST_EFFORT = 0.35  # the old particles may give a poor metric, in which steps are dear
_WIDER = 2.5  # the spread of the log posterior over the old particles, by which an edit is large
_SEEDS = 2000
_NEAR = 0.1  # of the ESS that a new temperature keeps


def warmed(algorithm: Algorithm, previous: Previous) -> Algorithm:
    """Either form of the default, beginning from these particles."""
    if isinstance(algorithm, DrawsThenChains):
        return WarmDraws(algorithm, previous)
    assert isinstance(algorithm, Rounds)
    return WarmChains(algorithm, previous)


@pytree
class Warm(Wrapper):
    previous: Previous
    portable = True

    def options(self) -> dict[str, object]:
        return {"previous": self.previous.position}

    def finish(self, plan: Plan, state: State) -> Result:
        result = self.inner.finish(plan, state)
        return replace(result, _provenance=replace(result._provenance, continued=True))


@pytree
class WarmChains(Warm):
    """Half of the chains begin at old particles, and the others at the scouts.

    After a large edit the old particles would only mislead, and the run tempers as any does.
    """

    inner: Rounds

    def init(self, plan: Plan, key: Array) -> State:
        count, length = plan.num_chains, plan.num_particles // plan.num_chains
        draws = _FewDraws(-(-self.inner.find.num_scouts // count) * count)
        cold = self.inner.init(replace(plan, start=draws), key)
        old, cost = self.previous.located(_own_key(cold), plan.model, STATES_FOR_METRIC * count)
        states = np.arange(length) * STATES_FOR_METRIC // length
        particles = jax.tree.map(
            lambda x: plan.shards.from_chains(x.reshape(*x.shape[:-1], -1, count)[..., states, :]),
            remembering(old),
        )
        progress = cold.extras["phases"]
        has_scouts = progress.search.scouts.log_likelihood[0] > -xp.inf
        search = replace(progress.search, num_scouts=has_scouts * xp.int32(count))
        warm = replace(
            cold.with_extras(phases=replace(progress, search=search)),
            status=xp.int32(Status.RUNNING),
            population=cold.population.holding(particles),
            target=replace(cold.target, power=xp.ones(())),
        )
        near = xp.std(heights_of(old)) < _WIDER * (1 + self.previous.spread)
        usable = xp.where(cold.running, near, old.log_likelihood[0] > -xp.inf)
        usable = usable & (cold.status != Status.INFINITE_LIKELIHOOD)
        return _charged(select(usable, warm, cold), cost)

    def step(self, plan: Plan, state: State) -> State:
        is_first = (state.num_stages == 0) & state.target.is_settling
        state = self.inner.step(plan, _with_effort(state, is_first, _FIRST_EFFORT))
        state = _with_effort(state, is_first, 1.0)
        if self.previous.joint is None:
            return state
        stages = xp.stack([state.num_stages, state.extras["phases"].search.age])
        due = state.running & xp.all(stages == _STAGES_OF_SEARCH)
        return when(due, partial(reweighted_if_near, self.previous, self.inner, plan), state)


@pytree
class WarmDraws(Warm):
    """The first batch is from the prior, for the search. The next is fitted to the old run."""

    inner: DrawsThenChains

    def step(self, plan: Plan, state: State) -> State:
        state = self.inner.step(plan, state)
        draws = state.running & ~state.extras[self.inner.draws.name].moving
        state = when(draws & (state.num_stages == 1), partial(self._seeded, plan), state)
        return when(draws & (state.num_stages == 2), self._hastened, state)

    def _seeded(self, plan: Plan, state: State) -> State:
        old = self.previous.placed(_own_key(state), plan.model.without_gradient(), _SEEDS).position
        zeros = xp.zeros(_SEEDS)
        population = Population.equally_weighted(Particles(old, zeros, zeros), _SEEDS)
        return self.inner.draws.seeded(_own_key(state), state, Earlier(population, {}))

    def _hastened(self, state: State) -> State:
        """If that batch has found the posterior, the next proposal is fitted just short of it."""
        draws, power = self.inner.draws, state.target.power
        near = tempered(draws.sample_in(state), xp.ones(())).ess > _NEAR * draws.fit_size
        power = xp.maximum(power, xp.where(near, 0.99, 0))
        return replace(state, target=replace(state.target, power=xp.asarray(power, float)))


@pytree
class _FewDraws(Start):
    """Only the scouts need draws from the prior."""

    count: int = static()

    def populate(self, key: Array, model: FlatModel, count: int) -> tuple[Particles, Counts]:
        particles, cost = model.populate(key, min(self.count, count))
        return particles.take(np.arange(count) % self.count), cost


def _with_effort(state: State, holds: Array, effort: float) -> State:
    own = xp.where(holds, effort, state.target.effort)
    return replace(state, target=replace(state.target, effort=own))


def _charged(state: State, cost: Counts) -> State:
    spent = state.other_evaluations + cost.evaluations
    return replace(state, counts=state.counts + cost, other_evaluations=spent)


def _own_key(state: State) -> Array:
    return keys_at(state.key, xp.int32(3))
