"""After a small edit of a model, the old particles need only new weights.

Let r be the new unnormalised posterior over the old one. Then Z' = Z E[r], with the mean over the
old particles. That fails if the new posterior has mass where the old had next to none, which no
old particle can show. So r must also be moderate at chains that have searched the new posterior,
and no search may have found a mode that the old run missed.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from jax import Array

from .._backend import keys_at, logsumexp, select, softmax, when, xp
from .._core import (
    SAMPLE_SIZE,
    Particles,
    Point,
    Population,
    Status,
    effective_sample_size,
    systematic,
    tally,
)
from .._models import Counts
from .._sampler import Plan, State, restarted
from ._beginning import remembering
from ._check import Mixing, Verdict, needed_draws
from ._climbing import heights_of
from ._gaps import with_gaps_searched
from ._previous import LOG_HEAVIEST, Previous
from ._progress import Answer
from ._rounds import Rounds
from ._sample import Sample

_LEAST_SHARE = 0.5  # that the weights keep of the ESS, and the chains of their usual worth
_NEGLIGIBLE = 7.0  # a log ratio of masses
_MOST_DOUBT = 25.0  # in a log mass. A reference gives a component no draws beyond that either
_PILOT, _STATES = 2, 16  # for each chain


class Reweighting(NamedTuple):
    """Each of its tests gives the state with the test's cost, and whether it was passed."""

    previous: Previous
    rounds: Rounds
    plan: Plan

    def tried(self, state: State) -> State:
        """A finished state if every test is passed, of which the cheapest come first."""
        state, log_mean, passes = self._pilot(state)
        for test in (self._has_moderate_ratios, self._holds_every_mode, self._finds_no_more):
            state, passes = when(passes, lambda x, f=test: f(x[0], log_mean), (state, passes))  # type: ignore[misc]
        return when(passes, self._finished, state)

    def _pilot(self, state: State) -> tuple[State, Array, Array]:
        """Also a rough log E[r]."""
        _, log_ratios, cost = self._weighted(state, _PILOT * self.plan.num_chains)
        even = effective_sample_size(softmax(log_ratios)) > _LEAST_SHARE * log_ratios.size
        return _paid(state, cost), logsumexp(log_ratios) - math.log(log_ratios.size), even

    def _has_moderate_ratios(self, state: State, log_mean: Array) -> tuple[State, Array]:
        assert self.previous.joint is not None
        sample = Sample.of(state.population, state.target, _STATES)
        old = replace(self.plan.model.without_gradient(), joint=self.previous.joint)
        (before, cost), heights = old.evaluate(sample.points), sample.heights.ravel()
        heaviest = xp.max(heights - heights_of(before), where=heights > -xp.inf, initial=-xp.inf)
        return _paid(state, cost), heaviest - log_mean < LOG_HEAVIEST

    def _holds_every_mode(self, state: State, log_mean: Array) -> tuple[State, Array]:
        """Whether each region of the chains that may matter has old particles."""
        model, sample = self.plan.model, Sample.of(state.population, state.target)
        fitted = self.rounds.fit.refit(model, state.target, sample, xp.array(False), xp.zeros(()))
        drawn = systematic(state.key, self.previous.weights, _STATES * self.plan.num_chains)
        reference, masses = fitted.reference, fitted.log_masses
        coordinates = reference.chart.maps(model).straighten(self.previous.position[:, drawn])[0]
        held = tally(
            xp.argmax(reference.log_terms(coordinates), axis=0) == xp.arange(masses.size)[:, None]
        )
        matters = masses + xp.minimum(fitted.doubts, _MOST_DOUBT) > xp.max(masses) - _NEGLIGIBLE
        return _paid(state, fitted.cost), xp.all((held > 0) | ~matters)

    def _finds_no_more(self, state: State, log_mean: Array) -> tuple[State, Array]:
        """The search with which any run ends."""
        blank, log_evidence = Verdict.blank(self.plan.model.dimension), self.previous.log_evidence
        verdict = replace(blank, log_evidence=log_evidence + log_mean, bridged=xp.array(True))
        state, verdict = with_gaps_searched(self.plan.model, state, verdict)
        return state, verdict.flags == 0

    def _finished(self, state: State) -> State:
        """With all the old particles reweighted and resampled, if they are still good enough."""
        previous, rounds, plan = self
        size, count = plan.num_particles, plan.num_chains
        particles, log_ratios, cost = self._weighted(state, size)
        weights, log_mean = softmax(log_ratios), logsumexp(log_ratios) - math.log(size)
        by_chain = count * xp.sum(weights.reshape(count, -1), axis=1)
        variance = previous.log_evidence_se**2 + xp.var(by_chain, ddof=1) / count

        # Copies stay side by side within a chain, so the usual errors of means take them in.
        order = systematic(state.key, xp.nan_to_num(weights), size).reshape(count, -1).T.ravel()
        population = Population.equally_weighted(remembering(particles.take(order)), count)
        draws = xp.min(Mixing.of(population).draws)
        suffices = (
            (xp.max(log_ratios) - log_mean < LOG_HEAVIEST)
            & (draws > _LEAST_SHARE * needed_draws(population, rounds.chain_worth))
            & (cost.nans + cost.infinities == 0)
            & (variance <= rounds.goals.se**2)
            & (count * draws >= rounds.goals.ess)
        )

        log_evidence, error = previous.log_evidence + log_mean, xp.sqrt(variance)
        nan, blank = xp.full((), xp.nan, float), Verdict.blank(plan.model.dimension)
        unbridged = dict.fromkeys(["log_evidence", "log_evidence_se", "overlap"], nan)
        verdict = replace(blank, **unbridged, plain_se=error, ess=count * draws)
        errors = restarted(plan, state, population.particles).errors.widened(variance)
        kept = population.particles, log_evidence, errors, population.thin(log_ratios, SAMPLE_SIZE)
        state, answer = _paid(state, cost), Answer(xp.array(True), verdict, *kept)
        done = state.with_extras(phases=replace(state.extras["phases"], answer=answer))
        figures = {"log_evidence": log_evidence, "log_evidence_se": error}
        done = done.with_history(state.num_stages - 1, temperature=xp.ones(()), **figures)
        return select(suffices, replace(done, status=xp.int32(Status.SUCCESS)), state)

    def _weighted(self, state: State, count: int) -> tuple[Particles, Array, Counts]:
        """So many old particles under the new model, and their log r."""
        drawn = systematic(keys_at(state.key, xp.int32(4)), self.previous.weights, count)
        points = Point(self.previous.position[:, drawn])
        particles, cost = self.plan.model.without_gradient().evaluate(points)
        return particles, heights_of(particles) - self.previous.heights[drawn], cost


def _paid(state: State, cost: Counts) -> State:
    """The evaluations count toward the stage that has just ended."""
    last = state.num_stages - 1
    spent = state.history.num_evaluations[last] + cost.evaluations
    return state.with_history(last, num_evaluations=spent)
