"""Waste-free SMC: keep every state of a few long chains."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import UNSHARDED, check, keys_at, pytree, static
from .._core import SCHEMES, Particles, Population, half_autocorrelation_time
from ..kernels import Chains, Kernel
from ._protocol import Move, Moved, Transition

_MIN_CHAINS = 50  # by default, unless the chains would be shorter than this too
_MIN_CHAINS_EACH = 16  # on a device, by default, since each adapts the kernel to its own
_MAX_STRIDE = 64  # by default


def waste_free(
    num_chains: int | None = None,
    *,
    resampling: str = "systematic",
    kappa: float | None = None,
    max_length: int | None = None,
) -> Move:
    """Resample M of the N particles, run a chain of N / M states from each, and keep them all.

    Args:
        num_chains: M, which must divide `num_particles`. By default the chains are as long as
            the kernel typically needs.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        kappa: Double the chains until they are this many autocorrelation times long; 5 is usual.
            As in the paper, that time is half of what `smcjax.ssm.autocorrelation_time` gives.
            Each doubling keeps every other state, so the population stays at N.
        max_length: The longest that doubling may make a chain, by default 64 N / M. A stage that
            needs more raises a flag.

    Reference: Dau and Chopin, "Waste-free sequential Monte Carlo", Algorithm 2 and section 4.4.
    """
    if num_chains is not None:
        num_chains = check.count("num_chains", num_chains)
    if kappa is not None:
        kappa = check.positive("kappa", kappa)
    if max_length is not None:
        if kappa is None:
            raise ValueError("max_length limits chains that adapt their length; pass kappa too.")
        max_length = check.count("max_length", max_length)
    resampling = check.choice("resampling", resampling, SCHEMES)
    return WasteFree(kappa, None, num_chains, resampling, max_length)


class _Run(NamedTuple):
    """Chains, and their states at every `stride` steps."""

    chains: Chains
    states: Particles  # (..., state, chain)
    time: Array
    stride: Array
    log_weights: Array | None  # (state, chain), if the kernel changes them


@pytree
class WasteFree:
    kappa: float | Array | None
    kernel: Kernel | None
    num_chains: int | None = static()
    resampling: str = static()
    max_length: int | None = static()

    def default_num_particles(self, wanted: int, chain_length: int, num_devices: int) -> int:
        if self.num_chains is None:
            count = max(wanted // chain_length, _MIN_CHAINS, _MIN_CHAINS_EACH * num_devices)
            return chain_length * (count + -count % num_devices)
        return self.num_chains * max(wanted // self.num_chains, chain_length)

    def count_chains(self, num_particles: int, chain_length: int, num_devices: int) -> int:
        check.shares("num_chains", self.num_chains or 0, num_devices)
        check.shares("num_particles", num_particles, num_devices)
        count = self.num_chains or natural_num_chains(num_particles, chain_length, num_devices)
        if count is None:
            raise ValueError(
                f"num_particles={num_particles} does not split into chains of a useful length; "
                "use a round number, or set num_chains."
            )
        length, rest = divmod(num_particles, count)
        if length < 2:
            raise ValueError(
                f"num_chains={count} leaves no room to move in num_particles={num_particles}, the "
                f"whole population; use fewer chains, or {count * chain_length} particles."
            )
        if rest:
            raise ValueError(
                f"num_particles={num_particles} is not a multiple of num_chains={count}; "
                f"use {length * count} or {(length + 1) * count}."
            )
        if self.max_length is not None and self.max_length < length:
            raise ValueError(
                f"max_length={self.max_length} is below {length}, the length with which chains "
                "start: num_particles / num_chains."
            )
        return count

    def select(self, key: Array, population: Population) -> tuple[Array, bool]:
        return population.draw_ancestors(key, self.resampling), True

    def run(
        self,
        key: Array,
        chains: Chains,
        old: Particles,
        transition: Transition,
        steps: Array | None = None,
    ) -> Moved:
        count = chains.particles.log_prior.size
        length = old.log_prior.size // count

        def store(run: _Run) -> _Run:
            # Between strides, each state overwrites the last in the place of the next one kept.
            index = jax.lax.div(run.time + run.stride - 1, run.stride)
            write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=-2)
            new = run.chains.particles.like(run.states), run.chains.log_increments
            states, log_weights = jax.tree.map(write, (run.states, run.log_weights), new)
            return run._replace(states=states, log_weights=log_weights)

        def fill(run: _Run) -> _Run:
            def extend(run: _Run) -> _Run:
                chains = transition.step(keys_at(key, run.time), run.chains)
                return store(run._replace(chains=chains, time=run.time + 1))

            return jax.lax.while_loop(lambda r: r.time < (length - 1) * r.stride, extend, run)

        # The new states overwrite the old population, so only one is ever in memory.
        states = jax.tree.map(lambda x: UNSHARDED.by_chain(x, count), old)
        log_weights = None if chains.log_increments is None else jnp.zeros_like(states.log_prior)
        run = store(_Run(chains, states, jnp.int32(0), jnp.int32(1), log_weights))
        capped = jnp.array(False)
        if self.kappa is None:
            run = fill(run)
        elif steps is not None:
            run = fill(run._replace(stride=-(-steps // (length - 1))))
        else:
            run, capped = self._lengthen(run, fill, transition)
        particles, gained = jax.tree.map(UNSHARDED.from_chains, (run.states, run.log_weights))
        return Moved(particles, run.chains, gained, capped)

    def _lengthen(
        self, run: _Run, fill: Callable[[_Run], _Run], transition: Transition
    ) -> tuple[_Run, Array]:
        """Double the chains while they are too short, and say whether they still are.

        Dropping every other state keeps the shapes static, and no stage pays for the capacity.
        """
        length, kappa = len(run.states.log_prior), self.kappa
        assert kappa is not None
        max_stride = _MAX_STRIDE if self.max_length is None else self.max_length // length

        def thin(run: _Run) -> _Run:
            def keep(index: Array, states: Particles) -> Particles:
                return jax.tree.map(lambda x: x.at[..., index, :].set(x[..., 2 * index, :]), states)

            doubles = run.time > 0
            kept = jnp.where(doubles, (length + 1) // 2, 0)
            states = jax.lax.fori_loop(1, kept, keep, run.states)
            return run._replace(states=states, stride=jnp.where(doubles, 2, 1) * run.stride)

        def go_on(carry: tuple[_Run, Array]) -> tuple[_Run, Array]:
            run = fill(thin(carry[0]))
            times = jax.vmap(half_autocorrelation_time)(transition.stage.target.watched(run.states))
            times = jnp.mean(transition.shards.gather(times), axis=0)
            return run, length / jnp.max(times) < kappa

        def wanted(carry: tuple[_Run, Array]) -> Array:
            run, too_short = carry
            return (run.time == 0) | (too_short & (2 * run.stride <= max_stride))

        return jax.lax.while_loop(wanted, go_on, (run, jnp.array(True)))


def ideal_num_chains(num_particles: int, chain_length: int) -> float:
    """That which gives chains of this length, or shorter ones if they would be too few."""
    return max(num_particles / chain_length, min(_MIN_CHAINS, math.sqrt(num_particles)))


def natural_num_chains(num_particles: int, chain_length: int, num_devices: int = 1) -> int | None:
    """The divisor of N that gives chains nearest the wanted length, if one is within a factor 3."""
    ideal = ideal_num_chains(num_particles, chain_length)
    near = range(max(2, math.ceil(ideal / 3)), min(int(3 * ideal), num_particles // 2) + 1)
    divisors = [count for count in near if num_particles % count == count % num_devices == 0]
    return min(divisors, key=lambda count: abs(math.log(count / ideal)), default=None)
