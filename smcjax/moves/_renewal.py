"""Carry out a move: resample the whole population, then run each device's chains on their own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.keys import split
from smcjax.core.population import Particles, Population
from smcjax.core.pytree import PyTree
from smcjax.kernels._protocol import Chains
from smcjax.models.flat import Counts
from smcjax.moves._protocol import Move, Stage


class Report(NamedTuple):
    """How the chains went."""

    tuning: PyTree
    counts: Counts
    acceptance: Array
    num_steps: Array
    num_divergences: Array
    capped: Array
    recorder: PyTree

    @classmethod
    def of(cls, chains: Chains, capped: Array | bool) -> "Report":
        """Read finished chains."""
        divergences = chains.flow.num_divergences if chains.flow else jnp.int32(0)
        totals = chains.counts, chains.acceptance, chains.num_steps, divergences
        return cls(chains.tuning, *totals, jnp.asarray(capped), chains.recorder)

    def merged(self) -> "Report":
        """One report from a stack of the devices' own."""
        return Report(
            jax.tree.map(_consensus, self.tuning),
            self.counts.summed(),
            jnp.mean(self.acceptance),
            jnp.max(self.num_steps),
            jnp.sum(self.num_divergences, dtype=jnp.int32),
            jnp.any(self.capped),
            jax.tree.map(lambda x: x[0], self.recorder),  # only a run on one device has one
        )


class Renewal(NamedTuple):
    """What a move made."""

    population: Population
    ancestors: Array  # for each chain, the index of the particle it started from
    origins: Particles  # those particles, as the target reads them
    resampled: Array | bool
    log_increments: Array | None  # for each particle, if the kernel changes the weights
    report: Report


def renew(move: Move, key: Array, population: Population, stage: Stage) -> Renewal:
    """A new population for the same target."""
    shards, (draw_key, step_key) = population.shards, split(key)
    ancestors, resampled = move.select(draw_key, population)

    @jax.named_scope("chains")
    def run(move: Move, key: Array, stage: Stage, own: PyTree) -> tuple[PyTree, Report]:
        chains = stage.begin(own[0])
        moved = move.run(shards.own_key(key), chains, own[1], stage)
        blocks = moved.particles, chains.particles, moved.log_increments
        return blocks, Report.of(moved.chains, moved.capped)

    inputs = shards.take(population.particles, ancestors), population.particles
    (particles, origins, gained), reports = shards.each(run, inputs, move, step_key, stage)
    renewed = Population.equally_weighted(particles, population.num_chains, shards)
    if resampled is not True:
        log_weights = jnp.where(resampled, renewed.log_weights, population.log_weights)
        renewed = Population(particles, log_weights, population.num_chains, shards)
    return Renewal(renewed, ancestors, origins, resampled, gained, reports.merged())


def _consensus(values: Array) -> Array:
    """The mean of what the devices adapted. What they left alone stays exactly as it was."""
    if len(values) == 1:
        return values[0]
    high = jnp.max(values, axis=0)
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return high
    return high + jnp.mean(jnp.where(values == high, 0, values - high), axis=0)
