"""What the default sampler carries from stage to stage: its search, and its last answer."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import pytree, select
from ..core import SAMPLE_SIZE, Particles, Population, Status
from ..estimators import Errors, Refinement, pareto_k
from ..models import FlatModel
from ..paths import GuidedTarget
from ..sampler import Plan, State
from ._check import Verdict
from ._find import hopeful, log_spreads, unbounded
from ._fit import Fit, Fitted
from ._sample import Sample
from ._weigh import Bridge

_MIN_STAGES, MAX_SETTLING = 2, 40  # stages at the posterior, before it counts as found
_MIN_CHAINS = 8  # that a component is brought up to, so that it can be fitted
_MAX_LOSS = 0.1  # the share of chains that a settled population may still lose in a stage
_MAX_SPREADING = 0.3  # and the growth of a coordinate's log spread
_TAIL_SIZE = 200


@pytree
class Search:
    """How far a round has come in finding the posterior."""

    scouts: Particles  # they replace every other chain when the posterior is reached
    num_scouts: Array
    age: Array  # stages since then
    log_spreads: Array
    unbounded: Array  # the coordinates in which the posterior has proved improper

    def regrouped(
        self, fit: Fit, model: FlatModel, target: GuidedTarget, population: Population, limit: int
    ) -> tuple[Self, Fitted, Population, Array]:
        """Refit the reference, and choose the chains that go on. Also says whether to weigh now."""
        sample, arrived = Sample.of(population, target), target.power >= 1
        settling = arrived & (self.age > 0)
        fitted = fit.refit(model, target, sample, settling)
        alive = fitted.alive

        members = alive & (fitted.labels == jnp.arange(fitted.log_masses.size)[:, None])
        sizes = jnp.sum(members, axis=1, dtype=float)
        rises = jnp.sum(jnp.where(members, sample.rises, 0), axis=1) / sizes
        kept = hopeful(fitted.log_masses, rises, fitted.doubts + model.dimension / (1 + sizes))
        rising = jnp.any(kept & (rises > 0.3 + 2 * jnp.sqrt(model.dimension / sizes)))
        shares = jnp.where(alive, (jax.nn.softmax(fitted.log_masses) / sizes)[fitted.labels], 0)
        spreads = log_spreads(sample, shares)
        spreading = spreads - self.log_spreads > _MAX_SPREADING
        alive &= kept[fitted.labels]
        calm = ~rising & ~spreading.any() & (jnp.mean(alive) >= 1 - _MAX_LOSS)
        late = self.age >= limit
        found = settling & (late | (calm & (self.age >= _MIN_STAGES)))

        endless = unbounded(
            model, sample.ends, shares, fitted.reference, spreading & (self.age >= MAX_SETTLING)
        )
        boosts = jnp.where(alive, jnp.maximum(_MIN_CHAINS / sizes, 1)[fitted.labels], 0)
        joining = arrived & ~settling
        ends, odds = (
            self._joined(sample.ends, joining),
            jnp.where(settling & alive.any(), boosts, 1),
        )
        population = _with_ends(population, ends, odds, arrived & ~found)
        # The best chain of each component comes back in any later round, so that none is lost.
        seeds = fitted.seeds[np.arange(self.scouts.log_prior.size) % fitted.seeds.size]
        best = sample.ends.take(seeds), fitted.num_seeds
        scouts, num_scouts = select(found, best, (self.scouts, self.num_scouts))
        endless &= settling & (self.age >= _MIN_STAGES) & ~rising
        age = jnp.where(found, 0, self.age + arrived)
        search = type(self)(scouts, num_scouts, age, spreads, endless)
        return search, fitted, population, found

    def _joined(self, ends: Particles, joining: Array) -> Particles:
        chain = np.arange(ends.log_prior.size)
        scouts = self.scouts.take(np.minimum(chain // 2, self.scouts.log_prior.size - 1))
        return scouts.where(joining & (chain % 2 == 0) & (chain // 2 < self.num_scouts), ends)


def _with_ends(population: Population, ends: Particles, odds: Array, only: Array) -> Population:
    """The population with these last states, which have these odds and `only` they, if it holds."""
    last = np.arange(population.chain_length)[:, None] == population.chain_length - 1
    chains = jax.tree.map(population.by_chain, population.particles)
    chains = jax.tree.map(lambda old, new: old.at[..., -1, :].set(new), chains, ends)
    particles = jax.tree.map(population.shards.from_chains, chains)
    log_weights = population.shards.from_chains(jnp.log(last * odds / jnp.sum(odds)))
    log_weights = jnp.where(only, log_weights, population.log_weights)
    return replace(population, particles=particles, log_weights=log_weights)


@pytree
class Answer:
    """The last pass that was checked, which a run that is stopped in a later round returns."""

    exists: Array
    verdict: Verdict
    particles: Particles
    log_evidence: Array
    errors: Errors
    log_weights: Array  # of some of the first draws from its reference

    def as_state(self, plan: Plan, state: State) -> State:
        """The state as if the run had ended with this pass."""
        return replace(
            state,
            status=jnp.int32(Status.SUCCESS),
            population=Population.equally_weighted(self.particles, plan.num_chains, plan.shards),
            target=replace(state.target, power=jnp.ones(()), weighing=jnp.array(True)),
            log_evidence=self.log_evidence,
            errors=self.errors,
        )

    def refinement(self, valid: Array) -> Refinement:
        """What its bridge found, or NaN."""
        verdict = self.verdict
        shape = pareto_k(self.log_weights, min(_TAIL_SIZE, self.log_weights.size // 5))
        figures = [verdict.log_evidence, verdict.log_evidence_se, shape, verdict.overlap]
        value, error, shape, overlap = jnp.where(valid, jnp.stack(figures), jnp.nan)
        return Refinement(value, error, shape, overlap, verdict.num_draws.astype(jnp.int32))


@pytree
class Progress:
    """The state of `Rounds`."""

    search: Search
    bridge: Bridge
    num_draws: Array  # that the next stage is to take from the reference
    log_weights: Array
    plateau: Array  # the log-likelihood that all prior draws share, or else NaN
    answer: Answer

    @classmethod
    def first(cls, state: State, scouts: Particles, tempers: Array, plateau: Array) -> Self:
        """Before the first stage. The scouts wait to join the chains if these are tempered."""
        population, zero = state.population, jnp.zeros(())
        count, particles = population.num_chains, population.particles.without_gradients()
        scouts, zeros = scouts.take(np.arange((count + 1) // 2)), jnp.zeros(len(scouts.position))
        search = Search(scouts, tempers * jnp.int32(count), jnp.int32(0), zeros, zeros > 0)
        log_weights = jnp.zeros_like(population.thin(particles.log_prior, SAMPLE_SIZE))
        blank = Verdict.blank(zeros.size)
        answer = Answer(jnp.array(False), blank, particles, zero, state.errors, log_weights)
        return cls(search, Bridge.empty(zero, zero, count), zero, log_weights, plateau, answer)
