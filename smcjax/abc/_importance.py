"""The default of ABC: every hit so far is one importance sample, whose tolerance falls as it grows.

No particle waits for a hit of its own, and a simulation counts for as long as it is within the
tolerance. The schedule depends only on what has been spent, so a run can end after any stage.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from .._backend import (
    at,
    compiled_call,
    keys_at,
    pytree,
    select,
    sort_by_first,
    static,
    while_loop,
    xp,
)
from .._core import Particles, Point, Status, systematic
from .._models import Counts
from .._reference import PlainSpace
from .._results import Result
from .._sampler import Earlier, Plan, State, restarted
from ..estimators import Errors
from ..paths import Fault
from ..phases import Batch, ImportanceSample, ImportanceSampler, Weights
from ._budget import allowance
from ._model import num_statistics
from ._regression import adjusted
from ._simulation import SimulatedModel
from ._tolerances import Tolerance, is_stalled, slow_stages_after

MAX_DIMENSION = 30
BATCH_SIZE = 256  # simulations, half of them for each half of the sample
_GROWTH = 0.25  # of the simulations so far, in one stage
_SIMULATIONS_PER_PARTICLE = 100  # after which a tolerance must keep the whole population
_MIN_ESS, _MIN_ESS_PER_DIMENSION = 60, 20  # to which a proposal can be fitted
_MAX_FIT = 2000  # points of each half
_PRIOR_SUFFICES = 0.5  # a hit rate
_MIN_FRUITLESS = 1000  # simulations that all fail, before the run does
_MARGIN = 1.2  # hits for each effective one that is still needed


class _Hits(NamedTuple):
    """Those of one stage, for each half."""

    particles: Particles
    found: Array
    num_batches: Array
    cost: Counts


@pytree
class ToleranceImportance(ImportanceSampler[Tolerance]):
    """Each stage fits a proposal to the hits, simulates from it, and lowers the tolerance."""

    limit: Array  # of simulations
    adjust: bool = static()  # if so, each particle's `memory` is its summary less the observed

    def options(self) -> dict[str, object]:
        return {"importance": BATCH_SIZE, "adjust": self.adjust}

    def adopted(self, plan: Plan, key: Array, earlier: Earlier) -> State:
        state = self.seeded(key, self.init(plan, key), earlier)
        return replace(state, target=Tolerance(**earlier.target))

    def emptied(self, plan: Plan, state: State) -> State:
        size, joint = plan.num_particles, _model(plan).joint
        memory = xp.zeros((num_statistics(joint), size)) if self.adjust else None
        missed = xp.full(size, -xp.inf, float)
        particles = replace(state.population.particles, log_likelihood=missed, memory=memory)
        sample = ImportanceSample.empty(plan.model, particles, 2 * _full_ess(plan), PlainSpace)
        return self.holding(replace(state, population=state.population.holding(particles)), sample)

    def weights(self, sample: ImportanceSample, target: Tolerance) -> Weights:
        return sample.estimate(
            xp.where(sample.particles.log_likelihood >= target.level, 0.0, -xp.inf)
        )

    def to_fit(self, plan: Plan, sample: ImportanceSample, now: Weights) -> tuple[Array, int]:
        """Fits to squared weights settle on prior x sqrt(chance of a hit), the best proposal."""
        fits = ~sample.from_prior | (now.log_evidence < xp.log(_PRIOR_SUFFICES))
        return fits * now.weights**2, min(_full_ess(plan), _MAX_FIT)

    def extended(
        self, keys: list[Array], plan: Plan, state: State, sample: ImportanceSample, now: Weights
    ) -> Batch:
        """Simulate until the stage has had its share, or has the hits that it needs."""
        full, model = _full_ess(plan), _model(plan)
        needed = xp.where(_is_last(plan, state.target), _MARGIN * (full - now.ess), xp.inf)
        most = xp.maximum(allowance(self.limit, state), BATCH_SIZE * (state.num_stages == 0))
        quota = _Quota(state.target.level, needed, _GROWTH * state.spent, most)
        example = state.population.particles.take(np.arange(1))
        inputs = model, keys[0], sample.without_points(), example, quota
        # A stage may take thousands of batches, so their loop is compiled with the simulator.
        hits = compiled_call(_simulated, *inputs, room=full // 2 + BATCH_SIZE)
        draws = xp.full(2, hits.num_batches * (BATCH_SIZE / 2), float)
        return Batch(
            sample.extended(sample.in_halves(hits.particles), draws), hits.cost, Counts.zero()
        )

    def advanced(self, plan: Plan, state: State, batch: Batch, before: Weights) -> State:
        weights = self.weights(batch.sample, state.target).weights
        spent = state.spent + batch.cost.evaluations
        return replace(state, target=_lowered(plan, batch.sample, weights, state.target, spent))

    def showing(
        self, key: Array, plan: Plan, state: State, sample: ImportanceSample, now: Weights
    ) -> State:
        """The population is resampled, so its weights are equal."""
        drawn = systematic(key, now.weights.ravel() + (now.ess == 0), plan.num_particles)
        families = xp.cumsum(xp.diff(drawn, prepend=drawn[:1]) != 0, dtype=xp.int32)
        fresh = restarted(plan, state, sample.joined.take(drawn))
        errors = Errors.of_families(families, sample.variance(now))
        return select(
            now.ess > 0, replace(fresh, log_evidence=now.log_evidence, errors=errors), state
        )

    def gives_up(self, plan: Plan, before: State, after: State) -> Array:
        return self._is_broke(before, after) | (after.spent >= max(_full_ess(plan), _MIN_FRUITLESS))

    def endings(
        self, plan: Plan, before: State, after: State, sample: ImportanceSample, now: Weights
    ) -> list[Fault]:
        ranked = _Ranked.of(plan, sample, self.weights(sample, before.target).weights)
        done = (~ranked.drops.any() | _is_last(plan, after.target)) & (now.ess >= _full_ess(plan))
        return [
            (done & plan.path.finished(after.target, plan.model.layout), Status.SUCCESS),
            (done, Status.STALLED),
            # So a stage that was cut short is never a checkpoint.
            (self._is_broke(before, after), Status.BUDGET_SPENT),
        ]

    def finish(self, plan: Plan, state: State) -> Result:
        if self.adjust:
            state = replace(state, population=adjusted(state.population, _model(plan)))
        return super().finish(plan, state)

    def _is_broke(self, before: State, after: State) -> Array:
        cost = after.counts.evaluations - before.counts.evaluations
        return cost + BATCH_SIZE > allowance(self.limit, before)


class _Quota(NamedTuple):
    """When a stage stops simulating."""

    level: Array  # of a hit
    hits: Array
    share: Array  # of the simulations
    most: Array  # that the budget allows


def _simulated(
    model: SimulatedModel,
    key: Array,
    sample: ImportanceSample,
    example: Particles,
    quota: _Quota,
    room: int,
) -> _Hits:
    """The hits, in so many places for each half."""
    width = BATCH_SIZE // 2

    def goes_on(hits: _Hits) -> Array:
        spent = hits.cost.evaluations
        wanted = (spent + BATCH_SIZE <= quota.share) & (xp.sum(hits.found) < quota.hits)
        wanted = wanted & (xp.max(hits.found) + width <= room) & (hits.cost.infinities == 0)
        return ((spent == 0) | wanted) & (spent + BATCH_SIZE <= quota.most)

    def add_batch(hits: _Hits) -> _Hits:
        keys = keys_at(key, 2 * hits.num_batches + xp.arange(2))
        new = model.unsimulated(Point(xp.hstack(sample.draw(keys[0], model, width))))
        allowed = new.log_prior > -xp.inf
        points = Point(xp.where(allowed, new.position, example.position))
        scores, memory, cost = model.simulate_keeping(keys[1], points, example.memory is not None)
        new = replace(new, log_likelihood=scores, memory=memory)
        hit = (allowed & (scores >= quota.level) & (scores > -xp.inf)).reshape(2, -1)
        counts = hits.found[:, None] + xp.cumsum(hit, axis=1, dtype=xp.int32)
        places = xp.where(hit, counts - 1 + room * xp.arange(2)[:, None], 2 * room).ravel()
        kept = jax.tree.map(lambda x, y: at(x)[..., places].set(y, mode="drop"), hits[0], new)
        cost = cost.with_waste(surplus=xp.sum(~allowed, dtype=xp.int32))
        return _Hits(kept, counts[:, -1], hits.num_batches + 1, hits.cost + cost)

    blank = replace(example, log_likelihood=xp.full(1, -xp.inf, float)).take(
        np.zeros(2 * room, int)
    )
    start = _Hits(blank, xp.zeros(2, xp.int32), xp.int32(0), Counts.zero())
    return while_loop(goes_on, add_batch, start)


class _Ranked(NamedTuple):
    """The hits in order of distance, with running figures of those up to each."""

    distances: Array
    shares: Array
    ess: Array
    ends: Array  # of a run of ties
    drops: Array  # those ends at which a tolerance would drop some hits

    @classmethod
    def of(cls, plan: Plan, sample: ImportanceSample, weights: Array) -> Self:
        distances = xp.where(weights > 0, -sample.particles.log_likelihood, xp.inf)
        squares = xp.where(weights > 0, weights**2 / xp.exp(sample.log_copies), 0)
        distances, *sums = sort_by_first(tuple(x.ravel() for x in (distances, weights, squares)))
        shares, squares = map(xp.cumsum, sums)
        following = xp.hstack([distances[1:], xp.inf])
        ends = following > distances + _model(plan).joint.blur(distances)
        return cls(distances, shares, shares**2 / squares, ends, ends & (following < xp.inf))


def _model(plan: Plan) -> SimulatedModel:
    assert isinstance(plan.model, SimulatedModel)
    return plan.model


def _least_ess(plan: Plan) -> int:
    return max(_MIN_ESS, _MIN_ESS_PER_DIMENSION * plan.model.dimension)


def _full_ess(plan: Plan) -> int:
    return max(plan.num_particles, _least_ess(plan))


def _is_last(plan: Plan, target: Tolerance) -> Array:
    return plan.path.finished(target, plan.model.layout) | is_stalled(target.slow_stages)


def _lowered(
    plan: Plan, sample: ImportanceSample, weights: Array, target: Tolerance, spent: Array
) -> Tolerance:
    """The lowest tolerance that keeps enough of the sample.

    Enough is the geometric mean of the population and of what the simulations so far could make of
    one, so that a small budget is shared between the tolerance and the sample's size.
    """
    full, final, joint = _full_ess(plan), -plan.path.threshold, _model(plan).joint  # type: ignore[attr-defined]
    wanted = xp.clip(xp.sqrt(full * spent / _SIMULATIONS_PER_PARTICLE), _least_ess(plan), full)
    distances, shares, ess, ends, drops = _Ranked.of(plan, sample, weights)
    # If ties leave no tolerance that keeps enough, a sample that is large must make do with less.
    next_lower = xp.max(distances, where=drops & (ess[-1] >= 2 * full), initial=-xp.inf)
    farthest = xp.max(distances, where=ends, initial=-xp.inf)
    highest = xp.where(next_lower >= 0, next_lower, xp.where(farthest >= 0, farthest, xp.inf))
    epsilon = xp.min(distances, where=ends & (ess >= wanted), initial=highest)
    epsilon = xp.where(
        epsilon <= final + joint.blur(final), final, xp.minimum(epsilon, target.epsilon)
    )
    dropped = 1 - xp.max(shares, where=distances <= epsilon, initial=0)
    slow = xp.where(
        drops.any() & (epsilon < farthest),
        slow_stages_after(target, epsilon, final, dropped),
        target.slow_stages,
    )
    level = xp.maximum(-epsilon - joint.blur(epsilon), target.level)
    lowered = select(_is_last(plan, target), target, Tolerance(level, epsilon, target.stage, slow))
    return replace(lowered, stage=target.stage + 1)
