"""The default sampler: find the posterior, fit a reference, weigh, check, and if need be repeat."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from .._backend import compile_ahead, cond, keys_at, pytree, select, static, when, xp
from .._core import SAMPLE_SIZE, Flag, Particles, Population, Status, first_status, flags_of
from .._models import Counts
from .._reference import Reference, near_tips
from .._results import Result
from .._sampler import (
    Earlier,
    Outlook,
    Plan,
    State,
    Unevaluated,
    Wrapper,
    likelihood_faults,
    restarted,
    with_refinement,
)
from ..estimators import diagnostics
from ._beginning import call_the_model, first_target, remembering
from ._check import Check
from ._find import Find
from ._fit import Fit, is_broad
from ._gaps import with_gaps_searched
from ._goals import MAX_DRAWS, Goals
from ._outlook import outlook_of_chains
from ._path import log_importance_of
from ._places import Box
from ._progress import MAX_SETTLING, Answer, Progress, end_to_end
from ._sample import Sample
from ._weigh import Bridge, Weigh

_STATES_FOR_METRIC = 5  # of each chain, which is all that a stage from the prior makes
_MAX_WEIGHING = 200  # steps in temperature from the reference
_SHARE_OF_STAGES = 4  # the prior's leg, settling and weighing each get this part of `max_stages`
_SHARE_OF_DRAWS = 0.6  # of the evaluations so far, with which a pass begins
_FAR = 10.0  # the spread of log weights, which is about the number of stages that a pass takes
_FINE_ENOUGH = 3e-4  # an error of log Z that is not worth more draws unasked
_NEAR_TIP, _HARMLESS_TIP = 4.0, 0.005  # a factor in scale, and the share of particles within it


@pytree
class Rounds(Wrapper):
    """It finds the posterior in stages of the one loop, and weighs it in more of them.

    So budgets, checkpoints and Ctrl-C work throughout, and the kernel and the fit compile once.
    """

    find: Find
    fit: Fit
    weigh: Weigh
    check: Check
    goals: Goals
    chain_worth: float = static(default=1.0)  # each of few chains must stand for several
    portable = True

    def repeating(self, plan: Plan) -> Self:
        """The rounds that take a run of the plan as far as its last fit, if it has no budget."""
        patient = replace(self.check, patience=self._patience(plan))
        return replace(self, check=patient, goals=Goals.of(None, None, self.goals.refines))

    def options(self) -> dict[str, Any]:
        return {"phases": (self.find, self.fit, self.weigh, self.check), "goals": self.goals}

    def init(self, plan: Plan, key: Array) -> State:
        """Send out the scouts. If the prior gives no start, they become the population."""
        if not plan.model.joint.on_host:  # whose pool may fork, which no thread should straddle
            compile_ahead(partial(call_the_model, plan, self.fit, key))
        state, model, count = self.inner.init(plan, key), plan.model, plan.num_chains
        population, draws = state.population, state.population.particles
        scouts, cost = self.find.scout(_own_key(state), model, draws, count)
        highest = xp.max(draws.log_likelihood)
        tempers = (highest > -xp.inf) & all(site.proper for site in model.layout.sites)
        chains = jax.tree.map(lambda x: _in_every_state(population, x), scouts)
        particles, counts = draws.where(tempers, chains), state.counts + cost

        lost = xp.all(particles.log_likelihood == -xp.inf)
        status = first_status(
            (lost & (state.status == Status.BAD_PRIOR_DRAWS), Status.BAD_PRIOR_DRAWS),
            *likelihood_faults(counts, lost),
        )
        state = replace(state, status=status, population=population.holding(particles))
        state = replace(state, other_evaluations=state.other_evaluations + cost.evaluations)
        power = xp.asarray(xp.where(tempers, 0.0, 1.0), float)
        return self.finding(plan, replace(state, counts=counts), power, scouts)

    def unstarted(self, plan: Plan, key: Array) -> State:
        state = self.inner.init(replace(plan, start=Unevaluated()), key)
        scouts = state.population.particles.take(np.arange(plan.num_chains))
        return self.finding(
            plan, replace(state, status=xp.int32(Status.RUNNING)), xp.zeros(()), scouts
        )

    def outlook(self, plan: Plan, state: State) -> Outlook:
        return outlook_of_chains(plan, state, self.goals)

    def adopted(self, plan: Plan, key: Array, earlier: Earlier) -> State:
        """Finding need not be exact, so it goes on from their temperature."""
        state = self.init(replace(plan, start=earlier), key)
        return replace(
            state,
            target=replace(
                state.target, power=xp.maximum(state.target.power, earlier.target["power"])
            ),
        )

    def finding(self, plan: Plan, state: State, power: Array, scouts: Particles) -> State:
        """The state with which finding begins, if its particles follow this power."""
        particles, scouts = map(remembering, (state.population.particles, scouts))
        target = first_target(plan, self.fit, scouts, power, _limit(plan, self.find.max_steps))
        state = replace(state, population=state.population.holding(particles), target=target)
        return state.with_extras(phases=Progress.first(state, scouts, power < 1))

    def step(self, plan: Plan, state: State) -> State:
        """Refit the reference while finding, take a stage, and check a pass that has arrived."""
        index, finding, zero = state.num_stages, ~state.target.weighing, xp.zeros(())
        ready = self._draw(plan, when(finding, partial(self._refitted, plan), state), finding)
        moved = self._moved(plan, ready)
        cost = moved.counts.evaluations - state.counts.evaluations
        moved = moved.with_history(index, num_evaluations=cost)

        # The errors and the flags of finding are not held against the result.
        forgotten = restarted(plan, moved, moved.population.particles)
        forgotten = forgotten.with_history(index, log_evidence=zero, log_evidence_se=zero)
        moved = select(moved.target.weighing, moved, forgotten)
        improper = moved.extras["phases"].search.unbounded.any()
        status = xp.where(improper, xp.int32(Status.IMPROPER_POSTERIOR), moved.status)
        moved = replace(moved, status=status)
        return when(status == Status.SUCCESS, partial(self._review, plan), moved)

    def finish(self, plan: Plan, state: State) -> Result:
        """Report the last pass that was checked, unless the run has failed since."""
        progress = state.extras["phases"]
        answer, verdict = progress.answer, progress.answer.verdict
        out_of_stages = answer.exists & (state.status == Status.MAX_STAGES)
        status = xp.where(out_of_stages, self.goals.status(verdict), state.status)
        estimated = answer.exists & ((status == Status.SUCCESS) | (status == Status.BUDGET_SPENT))
        population = state.population.holding(state.population.particles.without_gradients())
        unfinished = replace(state, status=status, population=population)
        shown = select(estimated, answer.as_state(plan, state), unfinished)

        rounded = _rounded(plan, shown.population)
        blurred = rounded.any() | self.goals.out_of_reach(verdict)
        flags = flags_of((blurred, Flag.LOST_PRECISION))
        flags = xp.where(estimated, verdict.flags | flags, 0)
        # The check has judged the NaNs, so their count is to raise no flag.
        result = self.inner.finish(plan, replace(shown, flags=flags, counts=Counts.zero()))

        rounded = rounded | diagnostics.rounded_values(
            shown.population, plan.model.layout, result.particles
        )
        result = replace(
            result,
            status=status,
            num_nans=state.counts.nans,
            _final=replace(result._final, ok=status == Status.SUCCESS),
            _suspects=xp.where(estimated, verdict.suspects | rounded, progress.search.unbounded),
            _needed=self.outlook(plan, state).evaluations,
        )
        if not self.goals.refines:
            return result
        return with_refinement(result, answer.refinement(estimated), estimated & verdict.bridged)

    def _draw(self, plan: Plan, state: State, was_finding: Array) -> State:
        """Take any draws that are due from the reference."""
        progress, population = state.extras["phases"], state.population
        goal, due = (
            xp.minimum(_FINE_ENOUGH * self.chain_worth**2, self.goals.se / 2),
            progress.num_draws,
        )
        inputs = plan.model, state.target, progress.bridge, population.particles, due, goal
        none = population.particles, progress.bridge, Counts.zero()
        particles, bridge, cost = when(
            due > 0, lambda _: self.weigh.draw(_own_key(state), *inputs), none
        )
        fresh = state.target.weighing & was_finding
        log_weights = population.thin(log_importance_of(particles), SAMPLE_SIZE)
        kept = xp.where(fresh, log_weights, progress.log_weights)
        progress = replace(progress, bridge=bridge, num_draws=xp.zeros(()), log_weights=kept)
        population, target = population.holding(particles), replace(state.target, stale=fresh)
        state = replace(state, population=population, target=target, counts=state.counts + cost)
        return state.with_extras(phases=progress)

    def _moved(self, plan: Plan, state: State) -> State:
        """A stage. Doubled chains keep their first half, and the bridge takes them anew."""
        progress, effort = state.extras["phases"], state.target.effort
        rest = replace(state.target, effort=xp.where(progress.doubles, effort / 2, effort))
        moved = self.inner.step(plan, replace(state, target=rest))
        moved = replace(moved, target=replace(moved.target, effort=effort))

        def doubled(moved: State) -> State:
            moved = replace(moved, population=end_to_end(state.population, moved.population))
            return moved.with_extras(
                phases=replace(progress, bridge=progress.bridge.without_chains())
            )

        return when(progress.doubles, doubled, moved)

    def _refitted(self, plan: Plan, state: State) -> State:
        settling = state.extras["phases"].search.age > 0
        return cond(
            settling, partial(self._regrouped, plan), partial(self._approaching, plan), state
        )

    def _approaching(self, plan: Plan, state: State) -> State:
        """On the way to the posterior the chains need only a metric. The scouts join them there."""
        progress, target, population = state.extras["phases"], state.target, state.population

        def refit(_: object) -> tuple[Reference, Counts]:
            sample = Sample.of(population, target, _STATES_FOR_METRIC)
            return self.fit.metric(plan.model, target, sample)

        # Chains that have just been weighed jumped between modes, so their reference stays.
        reference, cost = when(~progress.answer.exists, refit, (target.reference, Counts.zero()))
        box = Box.everywhere(plan.model.dimension)
        arrived = target.power >= 1
        population = when(arrived, progress.search.joined, population)
        search = replace(progress.search, age=xp.int32(arrived))
        target = replace(target, reference=reference, box=box)
        state = replace(state, population=population, target=target, counts=state.counts + cost)
        return state.with_extras(phases=replace(progress, search=search))

    def _regrouped(self, plan: Plan, state: State) -> State:
        """Refit the reference to chains at the posterior, and weigh once they have settled."""
        progress, old = state.extras["phases"], state.target
        limit, last = _limit(plan, MAX_SETTLING), progress.answer.verdict
        search, fitted, population, found = progress.search.regrouped(
            self.fit, plan.model, old, state.population, limit, last
        )
        # A budget may end within a long pass, so then the chains first give a posterior alone.
        far = (fitted.misfit > _FAR) & (fitted.num_seeds == 1) & fitted.alive.all()
        # So do chains that seem to roam, which must show it before a pass could lose their modes.
        previews = found & (far | fitted.roams) & ~progress.answer.exists
        particles, weighs = population.particles, found & ~previews
        state = replace(state, log_evidence=xp.where(previews, xp.nan, state.log_evidence))
        target = replace(
            old,
            power=xp.where(weighs, 0, old.power),
            weighing=found,
            reference=fitted.reference,
            steps_left=xp.where(found, _limit(plan, _MAX_WEIGHING), old.steps_left),
            box=Box.around(particles.position, found & (particles.log_likelihood > -xp.inf)),
        )
        share = _SHARE_OF_DRAWS / self.chain_worth
        wanted = xp.minimum(state.spent * share, MAX_DRAWS) if self.goals.refines else 1.0
        bridge = Bridge.empty(fitted.level, fitted.floor, plan.num_chains)
        due = xp.asarray(xp.where(weighs, wanted, 0), float)
        progress = replace(progress, search=search, bridge=bridge, num_draws=due)
        state = replace(
            state, population=population, target=target, counts=state.counts + fitted.cost
        )
        return state.with_extras(phases=progress)

    def _review(self, plan: Plan, state: State) -> State:
        """Check the pass, and then stop, run its chains further, or go round again."""
        bridge = state.extras["phases"].bridge
        verdict, bridge = self.check.judge(state, bridge, self.goals.refines, self.chain_worth)
        state, verdict = with_gaps_searched(plan.model, state, verdict)
        progress, target, population = state.extras["phases"], state.target, state.population
        decision = self.goals.decide(
            verdict,
            self.check.max_se,
            target,
            bridge=bridge.estimate(),
            spent=state.spent,
            patience=self._patience(plan),
            # Another round would begin from fewer modes, and then see no reason to doubt them.
            curable=~diagnostics.lost_precision(population, target) & ~is_broad(target.reference),
            first_round=~progress.answer.exists,
        )
        goes_on = decision.goes_on & (state.num_stages < plan.max_stages)
        particles = population.particles.without_gradients()
        kept = particles, state.log_evidence, state.errors, progress.log_weights
        answer = Answer(xp.array(True), verdict, *kept)
        weighing, box = ~(decision.again & goes_on), target.box.widened(particles.position)
        target = replace(target, weighing=weighing, effort=decision.effort, box=box)
        status = xp.where(goes_on, xp.int32(Status.RUNNING), self.goals.status(verdict))
        progress = replace(
            progress,
            bridge=bridge,
            num_draws=decision.num_draws,
            answer=answer,
            doubles=decision.doubles,
        )
        return replace(state, status=status, target=target).with_extras(phases=progress)

    def _patience(self, plan: Plan) -> Array:
        budget = xp.asarray(plan.max_evaluations, float)
        return xp.maximum(self.check.patience, xp.where(budget < xp.inf, budget, 0))


def _rounded(plan: Plan, population: Population) -> Array:
    """The coordinates that rounding blurs, or whose mass goes on into a tip that is ruled out."""
    points = jax.tree.map(lambda x: population.thin(x, SAMPLE_SIZE), population.particles.point)
    near = near_tips(plan.model.on_one_device(), points, _NEAR_TIP)
    return diagnostics.rounded_coordinates(population) | (xp.mean(near, axis=1) > _HARMLESS_TIP)


def _limit(plan: Plan, stages: int) -> int:
    return max(1, min(stages, plan.max_stages // _SHARE_OF_STAGES))


def _own_key(state: State) -> Array:
    return keys_at(state.key, xp.int32(0))


def _in_every_state(population: Population, values: Array) -> Array:
    shape = *values.shape[:-1], population.chain_length, values.shape[-1]
    return population.shards.from_chains(xp.broadcast_to(values[..., None, :], shape))
