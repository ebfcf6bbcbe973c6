"""After a small edit of a model, the old particles need only new weights.

Let r be the new unnormalised posterior over the old one. Then Z' = Z E[r], with the mean over the
old particles. That fails if the new posterior has mass where the old had next to none, which no
old particle can show. So r must also be moderate at chains that have searched the new posterior.
"""

import math
from dataclasses import replace
from functools import partial

from jax import Array

from .._backend import keys_at, logsumexp, select, softmax, when, xp
from .._core import SAMPLE_SIZE, Point, Population, Status, effective_sample_size, systematic
from .._models import Counts
from .._sampler import Plan, State, restarted
from ._beginning import remembering
from ._check import Mixing, Verdict, needed_draws
from ._climbing import heights_of
from ._previous import Previous
from ._progress import Answer
from ._rounds import Rounds
from ._sample import Sample

_LOG_HEAVIEST = math.log(20)  # r over its mean
_LEAST_SHARE = 0.5  # that the weights keep of the ESS, and the chains of their usual worth
_STATES = 16  # of each chain


def reweighted_if_near(previous: Previous, rounds: Rounds, plan: Plan, state: State) -> State:
    """A finished state if that is safe, and otherwise this one with what the trial cost."""
    assert previous.joint is not None
    old = replace(plan.model.without_gradient(), joint=previous.joint)
    sample = Sample.of(state.population, state.target, _STATES)
    before, cost = old.evaluate(sample.points)
    heights = sample.heights.ravel()
    log_ratios = xp.where(heights > -xp.inf, heights - heights_of(before), -xp.inf)
    heaviest = xp.max(log_ratios)
    near = heaviest - xp.median(log_ratios) < _LOG_HEAVIEST
    return when(near, partial(_reweighted, previous, rounds, plan, heaviest), _paid(state, cost))


def _reweighted(
    previous: Previous, rounds: Rounds, plan: Plan, heaviest: Array, state: State
) -> State:
    size, count, key = plan.num_particles, plan.num_chains, keys_at(state.key, xp.int32(4))
    drawn = systematic(key, previous.weights, size)
    particles, cost = plan.model.without_gradient().evaluate(Point(previous.position[:, drawn]))
    log_ratios = heights_of(particles) - previous.heights[drawn]
    weights, log_mean = softmax(log_ratios), logsumexp(log_ratios) - math.log(size)
    by_chain = count * xp.sum(weights.reshape(count, -1), axis=1)
    variance = previous.log_evidence_se**2 + xp.var(by_chain, ddof=1) / count

    # Copies stay side by side within a chain, so the usual errors of means take them in.
    order = systematic(key, xp.nan_to_num(weights), size).reshape(count, -1).T.ravel()
    particles = remembering(particles.take(order))
    population = Population.equally_weighted(particles, count)
    draws, ess = xp.min(Mixing.of(population).draws), effective_sample_size(weights)
    safe = (xp.maximum(heaviest, xp.max(log_ratios)) - log_mean < _LOG_HEAVIEST) & (
        (ess > _LEAST_SHARE * size)
        & (draws > _LEAST_SHARE * needed_draws(population, rounds.chain_worth))
        & (cost.nans + cost.infinities == 0)
        & (variance <= rounds.goals.se**2)
        & (count * draws >= rounds.goals.ess)
    )

    log_evidence, error = previous.log_evidence + log_mean, xp.sqrt(variance)
    nan, blank = xp.full((), xp.nan, float), Verdict.blank(plan.model.dimension)
    unbridged = dict.fromkeys(["log_evidence", "log_evidence_se", "overlap"], nan)
    verdict = replace(blank, **unbridged, plain_se=error, ess=count * draws)
    errors = restarted(plan, state, particles).errors.widened(variance)
    log_weights = population.thin(log_ratios, SAMPLE_SIZE)
    answer = Answer(xp.array(True), verdict, particles, log_evidence, errors, log_weights)
    state = _paid(state, cost)
    done = state.with_extras(phases=replace(state.extras["phases"], answer=answer)).with_history(
        state.num_stages - 1,
        temperature=xp.ones(()),
        ess=ess,
        log_evidence=log_evidence,
        log_evidence_se=error,
    )
    return select(safe, replace(done, status=xp.int32(Status.SUCCESS)), state)


def _paid(state: State, cost: Counts) -> State:
    """The evaluations count toward the stage that has just ended."""
    last = state.num_stages - 1
    spent = state.history.num_evaluations[last] + cost.evaluations
    return state.with_history(last, num_evaluations=spent)
