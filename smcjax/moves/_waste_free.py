"""Waste-free SMC: keep every state of a few long chains."""

import math

import jax
from jax import Array

from smcjax.core.checks import check_choice, check_count
from smcjax.core.population import Particles, Population
from smcjax.core.pytree import pytree, static
from smcjax.core.resampling import SCHEMES
from smcjax.kernels._protocol import Chains
from smcjax.moves._protocol import Begin, Move, Renewal, Step

_MIN_CHAINS = 50  # by default, unless the chains would be shorter than this too


def waste_free(num_chains: int | None = None, *, resampling: str = "systematic") -> Move:
    """Resample M of the N particles, run a chain of N / M states from each, and keep them all.

    Args:
        num_chains: M, which must divide `num_particles`. By default the chains are as long as
            the kernel typically needs.
        resampling: "systematic", "stratified", "residual" or "multinomial".

    Reference: Dau and Chopin, "Waste-free sequential Monte Carlo", Algorithm 2.
    """
    if num_chains is not None:
        num_chains = check_count("num_chains", num_chains)
    return WasteFree(num_chains, check_choice("resampling", resampling, SCHEMES))


@pytree
class WasteFree:
    num_chains: int | None = static()
    resampling: str = static()

    def default_num_particles(self, wanted: int, chain_length: int) -> int:
        if self.num_chains is None:
            return chain_length * max(wanted // chain_length, _MIN_CHAINS)
        return self.num_chains * max(wanted // self.num_chains, chain_length)

    def count_chains(self, num_particles: int, chain_length: int) -> int:
        count = self.num_chains or natural_num_chains(num_particles, chain_length)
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
        return count

    def renew(self, key: Array, population: Population, begin: Begin, step: Step) -> Renewal:
        keys = jax.random.split(key, population.chain_length)
        ancestors = population.draw_ancestors(keys[0], self.resampling)
        chains = begin(population.particles.take(ancestors))

        def store(states: Particles, chains: Chains, index: Array | int) -> Particles:
            return jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, index, axis=-2),
                states,
                chains.particles,
            )

        def extend(index: Array, carry: tuple[Chains, Particles]) -> tuple[Chains, Particles]:
            chains = step(keys[index], carry[0])
            return chains, store(carry[1], chains, index)

        # The new states overwrite the old population, so only one is ever in memory.
        states = store(jax.tree.map(population.by_chain, population.particles), chains, 0)
        chains, states = jax.lax.fori_loop(1, population.chain_length, extend, (chains, states))
        particles = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], population.size), states)
        return Renewal(Population.equally_weighted(particles, ancestors.size), ancestors, chains)


def natural_num_chains(num_particles: int, chain_length: int) -> int | None:
    """The divisor of N that gives chains nearest the wanted length, if one is within a factor 3."""
    ideal = max(num_particles / chain_length, min(_MIN_CHAINS, math.sqrt(num_particles)))
    near = range(max(2, math.ceil(ideal / 3)), min(int(3 * ideal), num_particles // 2) + 1)
    divisors = [count for count in near if num_particles % count == 0]
    return min(divisors, key=lambda count: abs(math.log(count / ideal)), default=None)
