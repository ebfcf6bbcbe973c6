"""Draws from a sequence of normalised densities, and two ways to pool them for the posterior.

A source is the density of one stage's draws, and gives its normalised `log_density(particles)`.
"""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import default_chunk_size, pytree, repeated
from .._core import Particles, log_importance


@pytree
class Totals:
    """For each stage, the number of draws and the sums of w and of w^2.

    The sums are in units of the largest weight. Kept as logarithms near log Z, they would round
    away each small addition.
    """

    counts: Array
    log_peaks: Array
    sums: Array
    squares: Array

    def including(self, stage: Array, log_weights: Array) -> Self:
        """Add weights to one stage."""
        peak = jnp.maximum(self.log_peaks[stage], jnp.max(log_weights))
        unit = jnp.where(peak > -jnp.inf, peak, 0)
        shrink, weights = jnp.exp(self.log_peaks[stage] - unit), jnp.exp(log_weights - unit)
        return type(self)(
            self.counts.at[stage].add(weights.size),
            self.log_peaks.at[stage].set(peak),
            self.sums.at[stage].set(shrink * self.sums[stage] + jnp.sum(weights)),
            self.squares.at[stage].set(shrink**2 * self.squares[stage] + jnp.sum(weights**2)),
        )

    @property
    def log_means(self) -> Array:
        return self.log_peaks + jnp.log(self.sums / jnp.maximum(self.counts, 1))

    @property
    def ess(self) -> Array:
        return jnp.where(self.sums > 0, self.sums**2 / self.squares, 0)


@pytree
class Buffer:
    """A ring of the latest draws, and one of the latest sources. Stage 0 is the run's start."""

    particles: Particles
    log_weights: Array  # posterior over source
    log_shares: Array  # how many draws each one counts as
    stages: Array  # -1 in an unused place
    sources: Any  # stage s is at s modulo the leading size
    written: Array

    @property
    def num_sources(self) -> int:
        return len(jax.tree.leaves(self.sources)[0])


@pytree
class Archive:
    """Running totals by stage, which are all that combined importance sampling needs for Z."""

    stage: Array
    totals: Totals
    buffer: Buffer | None

    @classmethod
    def starting_with(
        cls, draws: Particles, source: object, max_stages: int, capacity: int
    ) -> Self:
        """Begin with a run's first draws. `source` gives the shape of the later sources."""
        nothing = jnp.zeros(max_stages + 1)
        totals, buffer = Totals(nothing, nothing - jnp.inf, nothing, nothing), None
        if capacity:
            # Few stages add under a tenth as many draws as there are particles.
            slots = min(max_stages + 1, 10 * capacity // draws.log_prior.size)
            zeros = jnp.zeros(capacity)
            draws_kept = Particles(jnp.zeros((len(draws.position), capacity)), zeros, zeros)
            unused, sources = jnp.full(capacity, -1, jnp.int32), repeated(slots, source)
            buffer = Buffer(draws_kept, zeros - jnp.inf, zeros, unused, sources, jnp.int32(0))
        return cls(jnp.int32(0), totals, buffer).add(draws, draws.log_prior)

    def next_stage(self, source: object) -> Self:
        """Take the draws that follow to come from this source."""
        stage, buffer = self.stage + 1, self.buffer
        if buffer is not None:
            slot = stage % buffer.num_sources
            sources = jax.tree.map(lambda x, new: x.at[slot].set(new), buffer.sources, source)
            buffer = replace(buffer, sources=sources)
        return type(self)(stage, self.totals, buffer)

    def add(self, draws: Particles, log_density: Array, log_shares: Array | float = 0.0) -> Self:
        """Record draws, given their source's log density. Their shares average about 1."""
        size, stage, buffer = log_density.size, self.stage, self.buffer
        log_weights = _over(draws, log_density)
        totals = self.totals.including(stage, log_weights + log_shares)
        if buffer is not None:
            places = (buffer.written + jnp.arange(size)) % buffer.stages.size
            kept = Particles(draws.position, draws.log_prior, draws.log_likelihood)
            old = buffer.particles, buffer.log_weights, buffer.log_shares, buffer.stages
            new = jax.tree.map(
                lambda x, y: x.at[..., places].set(y), old, (kept, log_weights, log_shares, stage)
            )
            buffer = Buffer(new[0], new[1], new[2], new[3], buffer.sources, buffer.written + size)
        return type(self)(stage, totals, buffer)

    @property
    def overflowed(self) -> Array:
        """Whether early draws or their sources have been overwritten."""
        if self.buffer is None:
            return jnp.array(False)
        too_many_draws = jnp.sum(self.totals.counts) > self.buffer.stages.size
        return too_many_draws | (self.stage >= self.buffer.num_sources)

    def combined(self, fixed: Array | None = None) -> tuple[Array, Array, Array | None]:
        """CIS, which weights each stage's estimate by its ESS: log Z, the ESS and the weights.

        Z is unbiased only if the stages count by weights that were `fixed` beforehand.
        """
        ess, buffer = self.totals.ess, self.buffer
        worth = ess if fixed is None else jnp.where(self.totals.counts > 0, fixed, 0)
        log_evidence = jax.nn.logsumexp(self.totals.log_means + jnp.log(worth / jnp.sum(worth)))
        if buffer is None:
            return log_evidence, jnp.sum(ess), None
        # A stage that is partly overwritten counts by what is left of it.
        terms = buffer.log_weights + buffer.log_shares
        peaks = jax.ops.segment_max(terms, buffer.stages, ess.size)
        weights = jnp.where(terms > -jnp.inf, jnp.exp(terms - peaks[buffer.stages]), 0)
        sums, squares = (jax.ops.segment_sum(weights**p, buffer.stages, ess.size) for p in (1, 2))
        weights = jnp.where(weights > 0, weights * (sums / squares)[buffer.stages], 0)
        return log_evidence, jnp.sum(ess), weights / jnp.sum(weights)

    def mixed(self, buffer: Buffer) -> tuple[Array, Array, Array]:
        """DeMix, which takes all draws to come from the sources' mixture. Returns as `combined`."""
        first = jnp.maximum(self.stage + 1 - buffer.num_sources, 0)
        kept = (buffer.stages >= first).astype(float)
        log_counts = jnp.log(jax.ops.segment_sum(kept, buffer.stages, self.totals.counts.size))
        oldest = jnp.maximum(jnp.argmax(log_counts > -jnp.inf), 1).astype(jnp.int32)
        size = min(default_chunk_size(), kept.size)

        def weigh_block(block: Array, terms: Array) -> Array:
            draws = jax.tree.map(
                lambda x: jax.lax.dynamic_slice_in_dim(x, block * size, size, -1), buffer.particles
            )

            def include(stage: Array, total: Array) -> Array:
                source = jax.tree.map(lambda x: x[stage % buffer.num_sources], buffer.sources)
                return jnp.logaddexp(total, log_counts[stage] + source.log_density(draws))

            total = log_counts[0] + draws.log_prior
            total = jax.lax.fori_loop(oldest, self.stage + 1, include, total)
            return jax.lax.dynamic_update_slice_in_dim(terms, _over(draws, total), block * size, 0)

        num_blocks = (jnp.sum(buffer.stages >= 0) + size - 1) // size
        terms = jax.lax.fori_loop(0, num_blocks, weigh_block, jnp.zeros_like(kept))
        terms = jnp.where(kept > 0, terms + buffer.log_shares, -jnp.inf)
        weights = jax.nn.softmax(terms)
        return jax.nn.logsumexp(terms), 1 / jnp.sum(weights**2), weights


def _over(draws: Particles, log_density: Array) -> Array:
    """The log of the unnormalised posterior over a density."""
    return log_importance(draws.log_prior + draws.log_likelihood, log_density)
