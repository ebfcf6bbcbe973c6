"""Carry out a move: resample the whole population, then run each device's chains on their own."""

from typing import NamedTuple

import jax
from jax import Array

from .._backend import PyTree, assert_same_shapes, split, xp
from .._core import Particles, Population
from .._models import Counts
from ._protocol import Move, Transition


class ChainReport(NamedTuple):
    """How the chains went."""

    tuning: PyTree
    counts: Counts
    acceptance: Array
    num_steps: Array
    num_divergences: Array
    capped: Array

    def merged(self) -> "ChainReport":
        """One report from a stack of the devices' own."""
        return ChainReport(
            consensus(self.tuning),
            self.counts.summed(),
            xp.mean(self.acceptance),
            xp.max(self.num_steps),
            xp.sum(self.num_divergences, dtype=xp.int32),
            xp.any(self.capped),
        )


class Rejuvenation(NamedTuple):
    """What a move made."""

    population: Population
    ancestors: Array  # for each chain, the index of the particle it started from
    origins: Particles  # those particles, as the target reads them
    resampled: Array | bool
    log_increments: Array | None  # for each particle, if the kernel changes the weights
    report: ChainReport


def resample_and_move(
    move: Move, key: Array, population: Population, transition: Transition
) -> Rejuvenation:
    """A new population for the same target.

    A device holds whole chains and adapts them alone, so that no step waits for another device.
    """
    shards, (draw_key, step_key) = population.shards, split(key)
    ancestors, resampled = move.select(draw_key, population)

    @jax.named_scope("chains")  # by which a compiled program shows that they exchange nothing
    def run(
        move: Move, key: Array, transition: Transition, own: PyTree
    ) -> tuple[PyTree, ChainReport]:
        chains = transition.begin(own[0])
        moved = move.run(shards.own_key(key), chains, own[1], transition)
        blocks = moved.particles, chains.particles, moved.log_increments
        done = moved.chains
        totals = done.counts, done.acceptance, done.num_steps, done.num_divergences
        return blocks, ChainReport(transition.kernel.end(done), *totals, xp.asarray(moved.capped))

    inputs = shards.take(population.particles, ancestors), population.particles

    (particles, origins, gained), reports = shards.each(run, inputs, move, step_key, transition)
    assert_same_shapes(particles, population.particles)
    renewed = Population.equally_weighted(particles, population.num_chains, shards)
    if resampled is not True:
        log_weights = xp.where(resampled, renewed.log_weights, population.log_weights)
        renewed = Population(particles, log_weights, population.num_chains, shards)
    return Rejuvenation(renewed, ancestors, origins, resampled, gained, reports.merged())


def consensus(tunings: PyTree) -> PyTree:
    """The mean of a stack of adapted tunings. What was left alone stays exactly as it was."""
    return jax.tree.map(_consensus, tunings)


def _consensus(values: Array) -> Array:
    if len(values) == 1:
        return values[0]
    high = xp.max(values, axis=0)
    if not xp.issubdtype(values.dtype, xp.floating):
        return high
    return high + xp.mean(xp.where(values == high, 0, values - high), axis=0)
