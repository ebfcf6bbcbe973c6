"""The stages of the default that look for the posterior: who goes on, and when to weigh."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.population import Particles, Population
from smcjax.core.pytree import pytree, select
from smcjax.models.flat import FlatModel
from smcjax.paths._guided import GuidedTarget
from smcjax.phases._find import hopeful, log_spreads, unbounded
from smcjax.phases._fit import Fit, Fitted
from smcjax.phases._sample import Sample

_MIN_STAGES, MAX_SETTLING = 2, 40  # stages at the posterior, before it counts as found
_MIN_CHAINS = 8  # that a component is brought up to, so that it can be fitted
_MAX_LOSS = 0.1  # the share of chains that a settled population may still lose in a stage
_MAX_SPREADING = 0.3  # and the growth of a coordinate's log spread


@pytree
class Search:
    """How far a round has come in finding the posterior."""

    scouts: Particles  # they replace every other chain when the posterior is reached
    num_scouts: Array
    age: Array  # stages since then
    log_spreads: Array
    unbounded: Array  # the coordinates in which the posterior has proved improper

    def regrouped(
        self,
        fit: Fit,
        model: FlatModel,
        target: GuidedTarget,
        population: Population,
        max_age: int,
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
        late = self.age >= max_age
        found = settling & (late | (calm & (self.age >= _MIN_STAGES)))

        endless = unbounded(
            model, sample.ends, shares, fitted.reference, spreading & (self.age >= MAX_SETTLING)
        )
        boosts = jnp.where(alive, jnp.maximum(_MIN_CHAINS / sizes, 1)[fitted.labels], 0)
        joining = arrived & ~settling
        population = _with_ends(
            population,
            self._joined(sample.ends, joining),
            jnp.where(settling & alive.any(), boosts, 1),
            arrived & ~found,
        )
        # The best chain of each component comes back in any later round, so that none is lost.
        seeds = fitted.seeds[np.arange(self.scouts.log_prior.size) % fitted.seeds.size]
        search = type(self)(
            *select(
                found, (sample.ends.take(seeds), fitted.num_seeds), (self.scouts, self.num_scouts)
            ),
            age=jnp.where(found, 0, self.age + arrived),
            log_spreads=spreads,
            unbounded=endless & settling & (self.age >= _MIN_STAGES) & ~rising,
        )
        return search, fitted, population, found

    def _joined(self, ends: Particles, joining: Array) -> Particles:
        chain = np.arange(ends.log_prior.size)
        scouts = self.scouts.take(np.minimum(chain // 2, self.scouts.log_prior.size - 1))
        return scouts.where(joining & (chain % 2 == 0) & (chain // 2 < self.num_scouts), ends)


def _with_ends(population: Population, ends: Particles, odds: Array, only: Array) -> Population:
    """The population with these last states, which have these odds and `only` they, if it holds."""
    last = np.arange(population.chain_length)[:, None] == population.chain_length - 1
    particles = jax.tree.map(
        lambda old, new: population.shards.from_chains(
            population.by_chain(old).at[..., -1, :].set(new)
        ),
        population.particles,
        ends,
    )
    log_weights = population.shards.from_chains(jnp.log(last * odds / jnp.sum(odds)))
    log_weights = jnp.where(only, log_weights, population.log_weights)
    return dataclasses.replace(population, particles=particles, log_weights=log_weights)
