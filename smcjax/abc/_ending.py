"""How a run ends that has no tolerance to reach: at its budget, or when the posterior has settled.

A lower tolerance keeps the nearer hits. So it would change the posterior only if a hit's distance
says something of its parameters: of where they lie, how far out, or how crowded it is there.
"""

import math
from dataclasses import replace

from jax import Array

from .._backend import product, pytree, squared_norms, static, xp
from .._core import Population, Status, systematic, tally
from .._results import Result
from .._sampler import Earlier, Plan, State, Wrapper

_GROWTH = 4  # of the simulations, throughout which nothing may show
_LEAST_PER_PARTICLE = 25  # simulations, before which that span cannot begin
_MOST_POINTS, _NEIGHBOURS = 1024, 10
_OUTLIER = 4.0


@pytree
class Ending(Wrapper):
    """Its state is the number of simulations by which the posterior was last seen to change."""

    settles: bool = static()  # whether the run ends once it no longer changes
    spends: bool = static()  # whether to spend the budget is a success

    @property
    def portable(self) -> bool:  # type: ignore[override]
        return self.inner.portable

    def init(self, plan: Plan, key: Array) -> State:
        return self.inner.init(plan, key).with_extras(changing_at=xp.zeros(()))

    def adopted(self, plan: Plan, key: Array, earlier: Earlier) -> State:
        return self.inner.adopted(plan, key, earlier).with_extras(changing_at=xp.zeros(()))

    def step(self, plan: Plan, state: State) -> State:
        state = self.inner.step(plan, state)
        if not self.settles:
            return state
        changes = _distance_matters(state.key, state.population) | (state.target.epsilon == xp.inf)
        since = xp.where(changes, state.spent, state.extras["changing_at"])
        least = _LEAST_PER_PARTICLE * max(plan.num_particles, _MOST_POINTS)
        settled = state.running & (state.spent >= _GROWTH * xp.maximum(since, least))
        status = xp.where(settled, xp.int32(Status.SUCCESS), state.status)
        return replace(state, status=status).with_extras(changing_at=since)

    def finish(self, plan: Plan, state: State) -> Result:
        spent = (state.status == Status.BUDGET_SPENT) & (state.target.epsilon < xp.inf)
        status = xp.where(self.spends & spent, xp.int32(Status.SUCCESS), state.status)
        return self.inner.finish(plan, replace(state, status=status))


def _distance_matters(key: Array, population: Population) -> Array:
    """Whether the rank of the distance is correlated with any of those features beyond chance."""
    count = min(population.size, _MOST_POINTS)
    drawn = systematic(key, population.weights, count)
    particles = population.shards.whole(population.particles.take(drawn))
    places = xp.vstack([xp.asarray(x, float) for x in particles.point if x is not None])
    places = _standard(places - xp.median(places, axis=1, keepdims=True))
    squares = squared_norms(places)
    gaps = squares + squares[:, None] - 2 * product(places.T, places)
    scores = particles.log_likelihood
    copies = (scores == scores[:, None]) & (gaps < 1e-5 * (1 + squares))
    crowding = xp.sort(xp.where(copies, xp.inf, gaps), axis=1)[:, min(_NEIGHBOURS, count - 1)]
    features = xp.vstack([places, abs(places), xp.log(xp.clip(crowding, 1e-10, 1e10))])
    ranks = xp.asarray(tally(scores > scores[:, None]) - tally(scores < scores[:, None]), float)
    products = ranks * (features - xp.mean(features, axis=1, keepdims=True))
    variances = xp.sum(products**2 * tally(copies), axis=1)
    significance = 1 + math.sqrt(2 * math.log(2 * len(features)))
    return xp.any(xp.sum(products, axis=1) ** 2 > significance**2 * variances)


def _standard(offsets: Array) -> Array:
    """Rows in units of their size, which an outlier hardly changes."""
    size = 1.25 * xp.mean(abs(offsets), axis=1, keepdims=True)
    return xp.clip(offsets / xp.where(size > 0, size, 1), -_OUTLIER, _OUTLIER)
