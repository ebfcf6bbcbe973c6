"""The default of ABC: every hit so far is one importance sample, whose tolerance falls as it grows.

No particle waits for a hit of its own, and a simulation counts for as long as it is within the
tolerance. The schedule depends only on what has been spent, so a run can end after any stage.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..backend import cached_by_shape, keys_at, pytree, select, split, static
from ..core import Particles, Point, Status, first_status, systematic
from ..densities import PlainSpace
from ..estimators import Errors
from ..importance import Estimate, ImportanceSample, Unevaluated
from ..models import Counts, free_shapes
from ..programs import Options, quick_options
from ..results import Result
from ..sampler import Plan, State, Wrapper, recorded, restarted
from ._budget import allowance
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
class Reusing(Wrapper):
    """Each stage fits a proposal to the hits, simulates from it, and lowers the tolerance."""

    limit: Array  # of simulations
    adjust: bool = static()  # if so, each particle's `memory` is its summary less the observed

    name = "importance"

    def options(self) -> dict[str, Any]:
        return {"importance": BATCH_SIZE, "adjust": self.adjust}

    def compiler_options(self, plan: Plan) -> Options:
        return _quick_options(plan.model.joint)

    def init(self, plan: Plan, key: Array) -> State:
        state, model = self.inner.init(replace(plan, start=Unevaluated()), key), _model(plan)
        particles = state.population.particles
        blank = jax.eval_shape(lambda: model.simulate_keeping(key, particles.point, self.adjust))
        scores, memory = jax.tree.map(jnp.zeros_like, blank[:2])
        particles = replace(particles, log_likelihood=scores - jnp.inf, memory=memory)
        sample = ImportanceSample.empty(model, particles, 2 * _full_ess(plan), PlainSpace)
        state = replace(state, population=state.population.holding(particles))
        return state.with_extras(importance=sample)

    def step(self, plan: Plan, state: State) -> State:
        key, fit_key, draw_key, keep_key = split(state.key, 4)
        old, model, full = state.extras[self.name], _model(plan), _full_ess(plan)
        before = _within(old, state.target)
        fits = ~old.from_prior | (before.log_evidence < jnp.log(_PRIOR_SUFFICES))
        # Fits to squared weights settle on prior x sqrt(chance of a hit), the best proposal.
        sample = old.refitted(fit_key, fits * before.weights**2, min(full, _MAX_FIT))
        needed = jnp.where(_is_last(plan, state.target), _MARGIN * (full - before.ess), jnp.inf)
        hits = self._simulated(draw_key, plan, state, sample, needed)
        draws = jnp.full(2, hits.num_batches * (BATCH_SIZE / 2), float)
        sample = sample.extended(hits.particles, draws)
        target, tied = _lowered(plan, sample, state.target, state.spent + hits.cost.evaluations)
        estimate = _within(sample, target)

        moved = replace(state, key=key, target=target, counts=state.counts + hits.cost)
        moved = _holding(keep_key, plan, moved, sample, estimate)
        kept = sample.thinned(keep_key, estimate.weights, old.capacity)
        moved = recorded(plan, state, moved, moved.with_extras(importance=kept))
        broke = hits.cost.evaluations + BATCH_SIZE > allowance(self.limit, state)
        lost = (estimate.ess == 0) & (broke | (moved.spent >= max(full, _MIN_FRUITLESS)))
        done = (tied | _is_last(plan, target)) & (estimate.ess >= full)
        status = first_status(
            (moved.counts.infinities > 0, Status.INFINITE_LIKELIHOOD),
            (lost & (moved.counts.nans > 0), Status.NAN_LIKELIHOOD),
            (lost, Status.ZERO_LIKELIHOOD),
            (done & plan.path.finished(target, model.layout), Status.SUCCESS),
            (done, Status.STALLED),
            (broke, Status.BUDGET_SPENT),  # so a stage that was cut short is never a checkpoint
            (moved.num_stages >= plan.max_stages, Status.MAX_STAGES),
        )
        return replace(moved, status=status)

    def finish(self, plan: Plan, state: State) -> Result:
        if self.adjust:
            state = replace(state, population=adjusted(state.population, _model(plan)))
        return self.inner.finish(plan, state)

    def _simulated(
        self, key: Array, plan: Plan, state: State, sample: ImportanceSample, needed: Array
    ) -> _Hits:
        """Simulate in batches, until the stage has had its share or has the hits that it needs."""
        model, width = _model(plan), BATCH_SIZE // 2
        room, safe = _full_ess(plan) // 2 + 2 * width, state.population.particles.position[:, :1]

        most = jnp.maximum(allowance(self.limit, state), BATCH_SIZE * (state.num_stages == 0))

        def goes_on(hits: _Hits) -> Array:
            spent = hits.cost.evaluations
            wanted = (spent + BATCH_SIZE <= _GROWTH * state.spent) & (jnp.sum(hits.found) < needed)
            wanted &= (jnp.max(hits.found) + width <= room) & (hits.cost.infinities == 0)
            return ((spent == 0) | wanted) & (spent + BATCH_SIZE <= most)

        def add_batch(hits: _Hits) -> _Hits:
            keys = keys_at(key, 2 * hits.num_batches + jnp.arange(2))
            new = model.unsimulated(Point(jnp.hstack(sample.draw(keys[0], model, width))))
            allowed = new.log_prior > -jnp.inf
            points = Point(jnp.where(allowed, new.position, safe))
            scores, memory, cost = model.simulate_keeping(keys[1], points, self.adjust)
            new = replace(new, log_likelihood=scores, memory=memory)
            hit = (allowed & (scores >= state.target.level) & (scores > -jnp.inf)).reshape(2, -1)
            counts = hits.found[:, None] + jnp.cumsum(hit, axis=1, dtype=jnp.int32)
            places = jnp.where(hit, counts - 1 + room * jnp.arange(2)[:, None], 2 * room).ravel()
            kept = jax.tree.map(lambda x, y: x.at[..., places].set(y, mode="drop"), hits[0], new)
            cost = cost.with_waste(surplus=jnp.sum(~allowed, dtype=jnp.int32))
            return _Hits(kept, counts[:, -1], hits.num_batches + 1, hits.cost + cost)

        blank = state.population.particles.take(jnp.zeros(2 * room, int))
        blank = replace(blank, log_likelihood=jnp.full(2 * room, -jnp.inf, float))
        start = _Hits(blank, jnp.zeros(2, jnp.int32), jnp.int32(0), Counts.zero())
        hits = jax.lax.while_loop(goes_on, add_batch, start)
        return hits._replace(particles=ImportanceSample.in_halves(hits.particles))


@cached_by_shape
def _quick_options(joint: Any) -> Options:
    return quick_options(type(joint).workload, joint, free_shapes(joint))


def _model(plan: Plan) -> SimulatedModel:
    assert isinstance(plan.model, SimulatedModel)
    return plan.model


def _least_ess(plan: Plan) -> int:
    return max(_MIN_ESS, _MIN_ESS_PER_DIMENSION * plan.model.dimension)


def _full_ess(plan: Plan) -> int:
    return max(plan.num_particles, _least_ess(plan))


def _within(sample: ImportanceSample, target: Tolerance) -> Estimate:
    return sample.estimate(jnp.where(sample.particles.log_likelihood >= target.level, 0, -jnp.inf))


def _is_last(plan: Plan, target: Tolerance) -> Array:
    return plan.path.finished(target, plan.model.layout) | is_stalled(target.slow_stages)


def _lowered(
    plan: Plan, sample: ImportanceSample, target: Tolerance, spent: Array
) -> tuple[Tolerance, Array]:
    """The lowest tolerance that keeps enough of the sample, and whether all its distances tie.

    Enough is the geometric mean of the population and of what the simulations so far could make of
    one, so that a small budget is shared between the tolerance and the sample's size.
    """
    full, final, joint = _full_ess(plan), -plan.path.threshold, _model(plan).joint  # type: ignore[attr-defined]
    wanted = jnp.clip(jnp.sqrt(full * spent / _SIMULATIONS_PER_PARTICLE), _least_ess(plan), full)
    weights = _within(sample, target).weights
    distances = jnp.where(weights > 0, -sample.particles.log_likelihood, jnp.inf)
    columns = distances, weights, jnp.where(weights > 0, weights**2 / jnp.exp(sample.log_copies), 0)
    distances, *sums = jax.lax.sort(tuple(x.ravel() for x in columns), num_keys=1)
    shares, squares = map(jnp.cumsum, sums)
    following, ess = jnp.append(distances[1:], jnp.inf), shares**2 / squares
    ends = following > distances + joint.blur(distances)  # of a run of ties
    drops = ends & (following < jnp.inf)
    # If ties leave no tolerance that keeps enough, a sample that is large must make do with less.
    next_lower = jnp.max(distances, where=drops & (ess[-1] >= 2 * full), initial=-jnp.inf)
    farthest = jnp.max(distances, where=ends, initial=-jnp.inf)
    highest = jnp.where(next_lower >= 0, next_lower, jnp.where(farthest >= 0, farthest, jnp.inf))
    epsilon = jnp.min(distances, where=ends & (ess >= wanted), initial=highest)
    epsilon = jnp.where(
        epsilon <= final + joint.blur(final), final, jnp.minimum(epsilon, target.epsilon)
    )
    dropped = 1 - jnp.max(shares, where=distances <= epsilon, initial=0)
    slow = jnp.where(
        drops.any() & (epsilon < farthest),
        slow_stages_after(target, epsilon, final, dropped),
        target.slow_stages,
    )
    level = jnp.maximum(-epsilon - joint.blur(epsilon), target.level)
    lowered = select(_is_last(plan, target), target, Tolerance(level, epsilon, target.stage, slow))
    return replace(lowered, stage=target.stage + 1), ~drops.any()


def _holding(
    key: Array, plan: Plan, state: State, sample: ImportanceSample, estimate: Estimate
) -> State:
    """The state with the estimate's evidence, and a population of equal weights drawn from it."""
    drawn = systematic(key, estimate.weights.ravel() + (estimate.ess == 0), plan.num_particles)
    families = jnp.cumsum(jnp.diff(drawn, prepend=drawn[:1]) != 0, dtype=jnp.int32)
    fresh = restarted(plan, state, sample.joined.take(drawn))
    errors = Errors.of_families(families, sample.variance(estimate))
    fresh = replace(fresh, log_evidence=estimate.log_evidence, errors=errors)
    target = state.target
    figures = {"temperature": target.temperature, "ess": estimate.ess, "_progress": target.progress}
    return select(estimate.ess > 0, fresh, state).with_history(state.num_stages, **figures)
