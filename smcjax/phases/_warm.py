"""Warm starts: an earlier run's particles join the search, and may then spare the weighing."""

from dataclasses import replace
from functools import partial

import numpy as np
from jax import Array

from .._backend import keys_at, pytree, select, static, when, xp
from .._core import Particles, Population, Status
from .._models import Counts, FlatModel
from .._results import Result
from .._sampler import Algorithm, Earlier, Plan, Start, State, Wrapper
from ._beginning import remembering
from ._costly import DrawsThenChains
from ._powers import tempered
from ._previous import Previous
from ._reweighting import Reweighting
from ._rounds import Rounds

_FIRST_TRIAL, _LAST_TRIAL = 2, 4  # of reweighting, in stages at the posterior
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
    """Old particles take the place of the less promising half of the scouts."""

    inner: Rounds

    def init(self, plan: Plan, key: Array) -> State:
        count = plan.num_chains
        draws = _FewDraws(-(-self.inner.find.num_scouts // count) * count)
        state = self.inner.init(replace(plan, start=draws), key)
        old, cost = self.previous.located(_own_key(state), plan.model, count)
        old, progress = remembering(old), state.extras["phases"]
        is_possible = old.log_likelihood[0] > -xp.inf

        def among(own: Particles) -> Particles:
            places = np.arange(size := own.log_prior.size)
            yields = (places % count >= min(size, count) // 2) | (own.log_likelihood == -xp.inf)
            return old.take(places % count).where(is_possible & yields, own)

        # Without a prior to temper from, the scouts are the chains already.
        particles = state.population.particles
        particles = select(state.target.is_settling, among(particles), particles)
        search = replace(progress.search, scouts=among(progress.search.scouts))
        revived = is_possible & (state.status != Status.INFINITE_LIKELIHOOD)
        return replace(
            state.with_extras(phases=replace(progress, search=search)),
            status=xp.where(revived, xp.int32(Status.RUNNING), state.status),
            population=state.population.holding(particles),
            counts=state.counts + cost,
            other_evaluations=state.other_evaluations + cost.evaluations,
        )

    def step(self, plan: Plan, state: State) -> State:
        state = self.inner.step(plan, state)
        if self.previous.joint is None:
            return state
        progress = state.extras["phases"]
        age = progress.search.age
        due = state.running & ~progress.answer.exists & (age >= _FIRST_TRIAL) & (age <= _LAST_TRIAL)
        return when(due, Reweighting(self.previous, self.inner, plan).tried, state)


@pytree
class WarmDraws(Warm):
    """Here tempering is both the search and the cost, so it is left out only after a small edit.

    The first batch is from the prior, and the second from a proposal fitted to the old particles.
    """

    inner: DrawsThenChains

    def step(self, plan: Plan, state: State) -> State:
        is_seeded = self.inner.draws.sample_in(state).unused
        state = self.inner.step(plan, state)
        if self.previous.joint is None:
            return state
        draws = state.running & ~state.extras[self.inner.draws.name].moving
        state = when(draws & (state.num_stages == 1), partial(self._seeded, plan), state)
        return when(draws & is_seeded, self._hastened, state)

    def _seeded(self, plan: Plan, state: State) -> State:
        key, model, zeros = _own_key(state), plan.model.without_gradient(), xp.zeros(_SEEDS)
        is_small, cost = self.previous.bounds(key, model)

        def seeded(state: State) -> State:
            old = Particles(self.previous.placed(key, model, _SEEDS).position, zeros, zeros)
            earlier = Earlier(Population.equally_weighted(old, _SEEDS), {})
            return self.inner.draws.seeded(key, state, earlier)

        spent = state.history.num_evaluations[0] + cost.evaluations
        return when(is_small, seeded, state.with_history(xp.int32(0), num_evaluations=spent))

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


def _own_key(state: State) -> Array:
    return keys_at(state.key, xp.int32(3))
