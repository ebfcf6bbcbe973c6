"""The default course: find the posterior, fit a reference, weigh, check, and if need be repeat."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.compiling import Options, quick_options
from smcjax.core.noise import keys_at
from smcjax.core.population import SAMPLE_SIZE, Particles, Point, Population
from smcjax.core.pytree import cached_by_shape, pytree, select
from smcjax.core.status import Flag, Status, first_status, flags_of
from smcjax.estimators import _diagnostics as diagnostics
from smcjax.estimators._errors import Errors
from smcjax.estimators._pareto import pareto_k
from smcjax.estimators._refinement import Refinement
from smcjax.models.flat import Counts
from smcjax.models.hierarchy import in_tip
from smcjax.models.joint import Joint, layout_of
from smcjax.paths._guided import Fence, GuidedTarget, log_importance_of
from smcjax.phases._check import Check, Verdict
from smcjax.phases._find import Find
from smcjax.phases._fit import Fit
from smcjax.phases._weigh import Bridge, Weigh
from smcjax.sampler.course import Conclusion, Course
from smcjax.sampler.finding import MAX_SETTLING, Search
from smcjax.sampler.goals import MAX_DRAWS, Goals
from smcjax.sampler.opening import likelihood_failures, starting_over
from smcjax.sampler.plan import Plan
from smcjax.sampler.state import SMCState

_MAX_WEIGHING = 200  # steps in temperature from the reference
_SHARE_OF_STAGES = 4  # the prior's leg, settling and weighing each get this part of `max_stages`
_SHARE_OF_DRAWS = 0.6  # of the evaluations so far, with which a pass begins
_FINE_ENOUGH = 3e-4  # an error of log Z that is not worth more draws unasked
_TAIL_SIZE = 200
_NEAR_TIP, _HARMLESS_TIP = 4.0, 0.005  # a factor in scale, and the share of particles within it


@pytree
class Answer:
    """The last pass that was checked, which a run that is stopped in a later round returns."""

    exists: Array
    verdict: Verdict
    particles: Particles
    log_evidence: Array
    errors: Errors
    log_weights: Array  # of some of the first draws from its reference


@pytree
class Progress:
    """The state of `Rounds`."""

    search: Search
    bridge: Bridge
    num_draws: Array  # that the next stage is to take from the reference
    log_weights: Array
    plateau: Array  # the log-likelihood that all prior draws share, or else NaN
    answer: Answer


@pytree
class Rounds(Course):
    find: Find
    fit: Fit
    weigh: Weigh
    check: Check
    goals: Goals

    def repeating(self, plan: Plan) -> Self:
        """The course that takes a run of the plan as far as its last fit, if it has no budget."""
        check = dataclasses.replace(self.check, patience=self._patience(plan))
        return dataclasses.replace(
            self, check=check, goals=Goals.of(None, None, self.goals.refines)
        )

    def compiler_options(self, plan: Plan) -> Options:
        return _quick_options(plan.model.joint)

    def begin(self, plan: Plan, state: SMCState) -> SMCState:
        """Send out the scouts. If the prior gives no start, they become the population."""
        model, population, count = plan.model, state._population, plan.num_chains
        draws = population.particles
        scouts, cost = self.find.scout(_own_key(state), model, draws, count)
        highest = jnp.max(draws.log_likelihood)
        tempers = (highest > -jnp.inf) & all(site.proper for site in model.layout.sites)
        chains = jax.tree.map(lambda x: _in_every_state(population, x), scouts)
        particles, scouts = map(_remembering, (draws.where(tempers, chains), scouts))
        population, counts = population.holding(particles), state._counts + cost

        lost = jnp.all(particles.log_likelihood == -jnp.inf)
        status = first_status(
            (lost & (state.status == Status.BAD_PRIOR_DRAWS), Status.BAD_PRIOR_DRAWS),
            *likelihood_failures(counts, lost),
        )
        target = GuidedTarget(
            power=jnp.where(tempers, 0.0, 1.0).astype(float),
            weighing=jnp.array(False),
            reference=self.fit.unfitted(model, count),
            steps_left=jnp.int32(_limit(plan, self.find.max_steps)),
            effort=jnp.ones(()),
            stale=jnp.array(False),
            fence=Fence.around(scouts.position, jnp.array(False)),
        )
        zero, zeros = jnp.zeros(()), jnp.zeros(model.dimension)
        scouts = scouts.take(np.arange((count + 1) // 2))
        search = Search(scouts, tempers * jnp.int32(count), jnp.int32(0), zeros, zeros > 0)
        bridge = Bridge.empty(zero, zero, count)
        plateau = jnp.where(jnp.min(draws.log_likelihood) == highest, highest, jnp.nan)
        log_weights = jnp.zeros_like(population.thin(particles.log_prior, SAMPLE_SIZE))
        answer = Answer(
            jnp.array(False),
            Verdict.blank(model.dimension),
            particles.without_gradients(),
            zero,
            state._errors,
            log_weights,
        )
        return dataclasses.replace(
            state,
            status=status,
            _population=population,
            _target=target,
            _counts=counts,
            _other_evaluations=state._other_evaluations + cost.evaluations,
            _course=Progress(search, bridge, zero, log_weights, plateau, answer),
        )

    def before(self, plan: Plan, state: SMCState) -> SMCState:
        """Refit the reference while finding, and take any draws that are due from it."""
        weighed = state._target.weighing
        state = jax.lax.cond(weighed, lambda same: same, lambda s: self._regroup(plan, s), state)
        progress, population = state._course, state._population
        particles, bridge, cost = self.weigh.draw(
            _own_key(state),
            plan.model,
            state._target,
            progress.bridge,
            population.particles,
            progress.num_draws,
            jnp.minimum(_FINE_ENOUGH, self.goals.se / 2),
        )
        fresh = state._target.weighing & ~weighed
        log_weights = population.thin(log_importance_of(particles), SAMPLE_SIZE)
        progress = dataclasses.replace(
            progress,
            bridge=bridge,
            num_draws=jnp.zeros(()),
            log_weights=jnp.where(fresh, log_weights, progress.log_weights),
        )
        return dataclasses.replace(
            state,
            _population=population.holding(particles),
            _target=dataclasses.replace(state._target, stale=fresh),
            _counts=state._counts + cost,
            _course=progress,
        )

    def after(self, plan: Plan, state: SMCState) -> SMCState:
        """Forget the errors and doubts of finding, and check a pass that has arrived."""
        finding, zero = ~state._target.weighing, jnp.zeros(())
        history = state.history._record(
            state.num_stages - 1, log_evidence=zero, log_evidence_se=zero
        )
        forgotten = starting_over(plan, state, state._population.particles)
        state = select(finding, dataclasses.replace(forgotten, history=history), state)
        improper = state._course.search.unbounded.any()
        status = jnp.where(improper, jnp.int32(Status.IMPROPER_POSTERIOR), state.status)
        state = dataclasses.replace(state, status=status)
        arrived = status == Status.SUCCESS
        return jax.lax.cond(arrived, lambda s: self._review(plan, s), lambda same: same, state)

    def conclude(self, plan: Plan, state: SMCState) -> Conclusion:
        """Report the last pass that was checked, unless the run has failed since."""
        progress = state._course
        answer, status = progress.answer, state.status
        verdict, out_of_stages = answer.verdict, answer.exists & (status == Status.MAX_STAGES)
        status = jnp.where(out_of_stages, self.goals.status(verdict), status)
        estimated = answer.exists & ((status == Status.SUCCESS) | (status == Status.BUDGET_SPENT))
        at_posterior = dataclasses.replace(
            state,
            _population=Population.equally_weighted(answer.particles, plan.num_chains, plan.shards),
            _target=dataclasses.replace(
                state._target, power=jnp.ones(()), weighing=jnp.array(True)
            ),
            _log_evidence=answer.log_evidence,
            _errors=answer.errors,
        )
        population = state._population.holding(state._population.particles.without_gradients())
        state = select(estimated, at_posterior, dataclasses.replace(state, _population=population))
        # Without data the log-likelihood is 0, and that hides nothing.
        flat = jnp.all(answer.particles.log_likelihood == progress.plateau) & (
            progress.plateau != 0
        )
        rounded, refinement = _rounded(plan, state._population), None
        blurred = rounded.any() | self.goals.out_of_reach(verdict)
        flags = flags_of((flat, Flag.FLAT_LIKELIHOOD), (blurred, Flag.LOST_PRECISION))
        flags = jnp.where(estimated, verdict.flags | flags, 0)
        if self.goals.refines:
            shape = pareto_k(answer.log_weights, min(_TAIL_SIZE, answer.log_weights.size // 5))
            figures = [verdict.log_evidence, verdict.log_evidence_se, shape, verdict.overlap]
            value, error, shape, overlap = jnp.where(estimated, jnp.stack(figures), jnp.nan)
            refinement = Refinement(
                value, error, shape, overlap, verdict.num_draws.astype(jnp.int32)
            )
        return Conclusion(
            dataclasses.replace(state, status=status, _flags=flags),
            estimated,
            refinement,
            estimated & verdict.bridged & self.goals.refines,
            Counts.zero(),
            jnp.where(estimated, verdict.suspects | rounded, progress.search.unbounded),
        )

    def _regroup(self, plan: Plan, state: SMCState) -> SMCState:
        progress, old = state._course, state._target
        search, fitted, population, found = progress.search.regrouped(
            self.fit, plan.model, old, state._population, _limit(plan, MAX_SETTLING)
        )
        # Chains that have just been weighed jumped between modes, so they cannot be grouped.
        particles = population.particles
        keeps = progress.answer.exists & (progress.search.age == 0)
        target = dataclasses.replace(
            old,
            power=jnp.where(found, 0, old.power),
            weighing=found,
            reference=select(keeps, old.reference, fitted.reference),
            steps_left=jnp.where(found, _limit(plan, _MAX_WEIGHING), old.steps_left),
            fence=Fence.around(particles.position, found & (particles.log_likelihood > -jnp.inf)),
        )
        wanted = (
            jnp.minimum(state._spent * _SHARE_OF_DRAWS, MAX_DRAWS) if self.goals.refines else 1.0
        )
        progress = dataclasses.replace(
            progress,
            search=search,
            bridge=Bridge.empty(fitted.level, fitted.floor, plan.num_chains),
            num_draws=jnp.where(found, wanted, 0).astype(float),
        )
        counts = state._counts + fitted.cost
        return dataclasses.replace(
            state, _population=population, _target=target, _counts=counts, _course=progress
        )

    def _review(self, plan: Plan, state: SMCState) -> SMCState:
        """Check the pass, and then stop, run its chains further, or go round again."""
        progress, target, population = state._course, state._target, state._population
        plain = state._log_evidence, state._errors.log_evidence_se
        verdict, bridge = self.check.judge(
            population, progress.bridge, target, *plain, state._flags, self.goals.refines
        )
        decision = self.goals.decide(
            verdict,
            self.check.max_se,
            target,
            spent=state._spent,
            patience=self._patience(plan),
            curable=~diagnostics.lost_precision(population, target),
            first_round=~progress.answer.exists,
            first_check=progress.bridge.worth == 0,
        )
        goes_on = decision.goes_on & (state.num_stages < plan.max_stages)
        particles = population.particles.without_gradients()
        kept = particles, state._log_evidence, state._errors, progress.log_weights
        answer = Answer(jnp.array(True), verdict, *kept)
        target = dataclasses.replace(
            target,
            weighing=~(decision.again & goes_on),
            effort=decision.effort,
            fence=target.fence.widened(particles.position),
        )
        return dataclasses.replace(
            state,
            status=jnp.where(goes_on, jnp.int32(Status.RUNNING), self.goals.status(verdict)),
            _target=target,
            _course=dataclasses.replace(
                progress, bridge=bridge, num_draws=decision.num_draws, answer=answer
            ),
        )

    def _patience(self, plan: Plan) -> Array:
        budget = jnp.asarray(plan.max_evaluations)
        return jnp.maximum(self.check.patience, jnp.where(budget < jnp.inf, budget, 0))


@cached_by_shape
def _quick_options(joint: Joint) -> Options:
    """A run of rounds has more to compile than a single pass, and less to evaluate."""
    layout = layout_of(joint)
    position = jax.ShapeDtypeStruct((layout.dimension,), jnp.result_type(float))
    return quick_options(
        lambda own, x: own.log_densities(layout.unflatten(Point(x))), joint, position
    )


def _rounded(plan: Plan, population: Population) -> Array:
    """The coordinates that rounding blurs, or whose mass goes on into a tip that is ruled out."""
    position = population.thin(population.particles.position, SAMPLE_SIZE)
    near = jax.vmap(lambda x: in_tip(plan.model.joint, x, _NEAR_TIP), 1)(position)
    return diagnostics.rounded_coordinates(population) | (jnp.mean(near, axis=0) > _HARMLESS_TIP)


def _limit(plan: Plan, stages: int) -> int:
    return max(1, min(stages, plan.max_stages // _SHARE_OF_STAGES))


def _own_key(state: SMCState) -> Array:
    return keys_at(state._key, jnp.int32(0))


def _remembering(particles: Particles) -> Particles:
    """With room for the reference's log density."""
    return dataclasses.replace(particles, memory=jnp.zeros_like(particles.log_prior))


def _in_every_state(population: Population, values: Array) -> Array:
    shape = *values.shape[:-1], population.chain_length, values.shape[-1]
    return population.shards.from_chains(jnp.broadcast_to(values[..., None, :], shape))
