"""The lowest rung, for costly likelihoods: tempered importance sampling, and chains if it fails."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from jax import Array

from .._backend import (
    PyTree,
    cond,
    finite,
    keys_at,
    log_softmax,
    pytree,
    random_uniforms,
    split,
    static,
    top_k,
    when,
    xp,
)
from .._core import Flag, Particles, Status, effective_sample_size, flags_of
from .._models import Counts
from .._reference import WarpedSpaces
from .._results import Result
from .._sampler import Algorithm, Earlier, Outlook, Plan, State, restarted
from ..estimators import Refinement, pareto_k
from ..paths import Fault
from ._goals import Goals
from ._importance import Batch, ImportanceSampler
from ._importance_sample import ImportanceSample, Weights
from ._kernel import with_gradients
from ._outlook import outlook_of_draws
from ._path import GuidedTarget
from ._powers import next_power, tempered
from ._rounds import Rounds
from ._search import ModeSearch
from ._thinning import thin

T = TypeVar("T")
_MIN_CAPACITY = 2**14  # of each half
_USUAL_SE = 0.02  # of log Z, unless the user asks for another
_MAX_FRUITLESS = 50_000  # draws from the prior without a finite likelihood
_MEMORY = 0.8  # of the running figures, from one stage to the next
_MAX_RISE = 0.01  # of the variance of log Z, that one batch is held to have shown
_LEAST_EFFICIENCY = 0.01  # effective draws for each call, below which chains do better
_BEFORE_GRADIENTS = 32  # proposals, which cost about what chains with gradients would
_HEAVY_TAIL, _HEAVIEST = 0.7, 0.004  # a Pareto shape, and a share of all the weight
_TAIL_SIZE = 200
_EDGE = 0.02  # the share of the mass, at each end of each coordinate, that is examined
_HEAVIEST_EDGE, _AMPLE_AT_EDGE = 2.5, 100  # its weights over the usual ones, or its effective draws
_FLOOR = -1e30  # users of nested samplers write -inf as -1e100 or -1e300
_HARMLESS_NANS = 0.005  # the share of a batch; a proposal's tails reach far beyond the posterior


@pytree
class ImportanceState:
    """The state of `TemperedImportance`."""

    sample: ImportanceSample
    search: ModeSearch
    efficiency: Array  # of the latest batches
    # A batch that raises the variance has found mass which the proposals missed, and there may be
    # more. That rise stays in the standard error until many quiet batches have followed.
    extra_variance: Array
    pareto_k: Array
    nan_share: Array  # in the last batch
    moving: Array  # whether independent draws have failed, and chains have taken over


@pytree
class TemperedImportance(ImportanceSampler[GuidedTarget]):
    """Its targets are prior x likelihood^power, on a path whose reference is the prior."""

    goals: Goals
    fit_size: int = static()  # the ESS that each new temperature keeps, and half of a batch

    def emptied(self, plan: Plan, state: State) -> State:
        capacity, zero = max(plan.num_particles, _MIN_CAPACITY), xp.zeros(())
        sample = ImportanceSample.empty(
            plan.model, state.population.particles, capacity, WarpedSpaces
        )
        search = ModeSearch.blank(sample)
        own = ImportanceState(sample, search, zero + 1, zero, zero + xp.nan, zero, xp.array(False))
        return state.with_extras(importance=own)

    def sample_in(self, state: State) -> ImportanceSample:
        return state.extras[self.name].sample

    def holding(self, state: State, sample: ImportanceSample) -> State:
        return self._with(state, sample=sample)

    def weights(self, sample: ImportanceSample, target: GuidedTarget) -> Weights:
        return tempered(sample, target.power)

    def to_fit(self, plan: Plan, sample: ImportanceSample, now: Weights) -> tuple[Array, int]:
        return now.weights, 2 * self.fit_size

    def extended(
        self, keys: list[Array], plan: Plan, state: State, sample: ImportanceSample, now: Weights
    ) -> Batch:
        old = state.extras[self.name].search
        inputs = keys[0], plan.model, sample, now.log_evidence, 2 * self.fit_size
        due, idle = (state.target.power >= 1) & ~old.is_done, (old, sample, Counts.zero())
        search, sample, spent = when(due, lambda _: old.advanced(*inputs), idle)
        position = xp.hstack(sample.draw(keys[1], plan.model, self.fit_size))
        usual = xp.max(sample.particles.log_prior, where=sample.filled, initial=-xp.inf)
        new, cost = plan.model.evaluate(position, Particles(position, usual, usual))
        heights = xp.where(new.log_likelihood > _FLOOR, new.log_likelihood, -xp.inf)
        new = sample.in_halves(replace(new, position=finite(position), log_likelihood=heights))
        return Batch(sample.extended(new, xp.full(2, self.fit_size, float)), cost, spent, search)

    def advanced(self, plan: Plan, state: State, batch: Batch, before: Weights) -> State:
        """It also notes what the batch did for the target that it was drawn for."""
        own, sample, power = state.extras[self.name], batch.sample, state.target.power
        calls, after = xp.maximum(batch.cost.evaluations, 1), tempered(sample, power)
        gain = xp.maximum(after.ess - before.ess, 0) / calls
        rise = xp.where(before.ess > 0, xp.clip(1 / after.ess - 1 / before.ess, 0, _MAX_RISE), 0)
        power = next_power(sample, power, self.fit_size)
        return self._with(
            replace(state, target=replace(state.target, power=power, weighing=xp.array(True))),
            search=batch.search,
            efficiency=xp.where(
                sample.from_prior, 1, _MEMORY * own.efficiency + (1 - _MEMORY) * gain
            ),
            extra_variance=_MEMORY * own.extra_variance + rise,
            nan_share=xp.asarray(batch.cost.nans / calls, float),
        )

    def showing(
        self, key: Array, plan: Plan, state: State, sample: ImportanceSample, now: Weights
    ) -> State:
        """The population is the heaviest points, with their weights."""
        weights = now.weights.ravel()
        indices, log_copies = thin(random_uniforms(key, (), 2), weights, plan.num_particles)
        particles = sample.joined.take(indices)
        state = restarted(plan, state, replace(particles, memory=particles.log_prior))
        log_weights = log_softmax(xp.log(weights[indices]) + log_copies)
        log_weights = xp.where(now.ess > 0, log_weights, state.population.log_weights)
        state = replace(
            state,
            population=replace(state.population, log_weights=log_weights),
            log_evidence=now.log_evidence,
            errors=state.errors.widened(
                sample.variance(now) + state.extras[self.name].extra_variance
            ),
        )
        return self._with(state, pareto_k=pareto_k(xp.log(weights), _TAIL_SIZE))

    def gives_up(self, plan: Plan, before: State, after: State) -> Array:
        return xp.sum(self.sample_in(after).draws) >= _MAX_FRUITLESS

    def endings(
        self, plan: Plan, before: State, after: State, sample: ImportanceSample, now: Weights
    ) -> list[Fault]:
        heavy = (after.extras[self.name].pareto_k > _HEAVY_TAIL) & (xp.max(now.weights) > _HEAVIEST)
        enough = effective_sample_size(after.population.weights) >= self.goals.ess
        enough = enough & (now.ess >= self.fit_size) & (after.errors.log_evidence_se <= self._se)
        done = after.extras[self.name].search.is_done & enough & ~heavy
        return [(when(done, lambda _: _covers_edges(sample, now), xp.array(False)), Status.SUCCESS)]

    def has_failed(self, plan: Plan, state: State) -> Array:
        """Whether independent draws have stopped paying."""
        own = state.extras[self.name]

        def has_arrived(_: object) -> Array:
            now = self.weights(own.sample, state.target)
            return (state.target.power >= 1) & _covers_edges(own.sample, now)

        outdone = plan.model.with_gradient & (own.sample.num_proposals[0] >= _BEFORE_GRADIENTS)
        may_go_on = when(~own.sample.has_room | outdone, has_arrived, xp.array(True))
        stuck = (own.efficiency < _LEAST_EFFICIENCY) | ~may_go_on
        return stuck & state.running & (state.log_evidence > -xp.inf)

    def finish(self, plan: Plan, state: State) -> Result:
        """A run that is stopped at the posterior has an estimate, though a rougher one."""
        own, status = state.extras[self.name], state.status
        stopped = (status == Status.BUDGET_SPENT) | (status == Status.MAX_STAGES)
        short = stopped & (state.target.power >= 1)
        shown = replace(state, status=xp.where(short, xp.int32(Status.SUCCESS), status))
        result = super().finish(plan, replace(shown, counts=Counts.zero()))
        flags = flags_of((own.nan_share > _HARMLESS_NANS, Flag.NAN_LIKELIHOOD))
        value, error = result.log_evidence, result.log_evidence_se
        refinement = Refinement(value, error, own.pareto_k, xp.ones(()), xp.int32(0))
        return replace(
            result,
            status=xp.where(short, xp.int32(Status.BUDGET_SPENT), status),
            flags=result.flags | flags,
            num_nans=state.counts.nans,
            refinement=refinement if self.goals.refines else None,
            _final=replace(result._final, ok=status == Status.SUCCESS),
            _suspects=xp.zeros(plan.model.dimension, bool),
            _needed=self.outlook(plan, state).evaluations,
        )

    def outlook(self, plan: Plan, state: State) -> Outlook:
        efficiency = state.extras[self.name].efficiency
        return outlook_of_draws(state, 2 * self.fit_size, self._se, efficiency)

    @property
    def _se(self) -> Array:
        return xp.where(self.goals.se < xp.inf, self.goals.se, _USUAL_SE)

    def _with(self, state: State, **fields: PyTree) -> State:
        return state.with_extras(importance=replace(state.extras[self.name], **fields))


def _covers_edges(sample: ImportanceSample, now: Weights) -> Array:
    """Where the proposals end before a ridge does, the last draws on it are few and heavy."""
    wanted = xp.minimum(_EDGE * now.ess / _HEAVIEST_EDGE, _AMPLE_AT_EDGE)
    return ~(sample.edge_ess(now.weights, _EDGE) < wanted)


@pytree
class DrawsThenChains(Algorithm):
    """If independent draws stop paying, their sample becomes the population of the four phases."""

    draws: TemperedImportance
    chains: Rounds
    portable = True

    @property
    def layers(self) -> tuple[Algorithm, ...]:
        return self, *self.chains.layers

    def options(self) -> dict[str, object]:
        return {"importance": self.draws.fit_size}

    def init(self, plan: Plan, key: Array) -> State:
        state = self.draws.init(_by_values(plan), key)
        return self._finding(plan, _with_room(plan, state), xp.zeros(()))

    def outlook(self, plan: Plan, state: State) -> Outlook:
        return self._either(self.chains.outlook, self.draws.outlook, plan, state)

    def adopted(self, plan: Plan, key: Array, earlier: Earlier) -> State:
        """It stays short of the posterior, where it would search draws that it does not have."""
        state = self.draws.seeded(key, self.init(plan, key), earlier)
        power = earlier.target["power"]
        return replace(state, target=replace(state.target, power=xp.minimum(power, 0.99)))

    def step(self, plan: Plan, state: State) -> State:
        def by_draws(plan: Plan, state: State) -> State:
            state = _with_room(plan, self.draws.step(_by_values(plan), state))
            return when(self.draws.has_failed(plan, state), partial(self._handed_over, plan), state)

        return self._either(self.chains.step, by_draws, plan, state)

    def finish(self, plan: Plan, state: State) -> Result:
        return self._either(self.chains.finish, self.draws.finish, plan, state)

    def _either(
        self,
        by_chains: Callable[[Plan, State], T],
        by_draws: Callable[[Plan, State], T],
        plan: Plan,
        state: State,
    ) -> T:
        moving = state.extras[self.draws.name].moving
        return cond(moving, partial(by_chains, plan), partial(by_draws, plan), state)

    def _handed_over(self, plan: Plan, state: State) -> State:
        log_weights = state.population.log_weights
        # A few heavy points, which may be why the draws failed, are not to begin all the chains.
        highest = top_k(log_weights, plan.num_chains)[0]
        cap = xp.min(highest, where=highest > -xp.inf, initial=xp.inf)
        capped = replace(state.population, log_weights=log_softmax(xp.minimum(log_weights, cap)))
        particles = capped.resampled(state.key, plan.num_particles, plan.num_chains)
        state = self.draws._with(restarted(plan, state, particles), moving=xp.array(True))
        if not plan.model.with_gradient:
            return self._finding(plan, state, state.target.power)
        # Climbs from the prior go straight to where the tempering was crawling.
        (draw_key, climb_key), find = split(keys_at(state.key, xp.int32(2))), self.chains.find
        particles, cost = with_gradients(plan.model, (particles, Counts.zero()))
        origins, drawing = plan.model.populate(draw_key, find.num_scouts)
        scouts, climbing = find.scout(climb_key, plan.model, origins, plan.num_chains)
        spent = state.other_evaluations + (cost + drawing + climbing).evaluations
        state = replace(restarted(plan, state, particles), other_evaluations=spent)
        return self.chains.finding(plan, state, state.target.power, scouts)

    def _finding(self, plan: Plan, state: State, power: Array) -> State:
        scouts = state.population.particles.take(np.arange(plan.num_chains))
        return self.chains.finding(plan, state, power, scouts)


def _by_values(plan: Plan) -> Plan:
    return replace(plan, model=plan.model.without_gradient())


def _with_room(plan: Plan, state: State) -> State:
    """For the gradients that chains will need, so that the state has one type throughout."""
    particles = state.population.particles
    zeros = xp.zeros_like(particles.position) if plan.model.with_gradient else None
    particles = replace(particles, prior_gradient=zeros, likelihood_gradient=zeros)
    return replace(state, population=state.population.holding(particles))
