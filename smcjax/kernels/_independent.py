"""Metropolis-Hastings with a proposal that does not depend on the particle."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax import densities
from smcjax.core.checks import check_flag, check_fraction, check_instance
from smcjax.core.noise import random_uniforms, sobol_uniforms
from smcjax.core.population import Population
from smcjax.core.pytree import pytree, static
from smcjax.densities._protocol import Density, Family
from smcjax.kernels._protocol import Chains, Kernel, real_dimension
from smcjax.models.flat import FlatModel
from smcjax.models.joint import Layout
from smcjax.paths._protocol import Target


def independent(density: Family, *, quasi_random: bool = False) -> Kernel:
    """Propose from a density fitted to the population. It needs no gradient, and crosses modes.

    Args:
        density: From `smcjax.densities`.
        quasi_random: Make each step's candidates a randomised Sobol set, which sharpens the
            estimators that recycle them. Each chain keeps its law, but the chains become
            dependent, which standard errors do not allow for.

    Reference: South, Pettitt and Drovandi, "Sequential Monte Carlo samplers with independent
    Markov chain Monte Carlo proposals", Algorithm 2 and section 5.
    """
    check_instance("density", density, Family, "smcjax.densities.student_t()")
    return Independent(density, check_flag("quasi_random", quasi_random))


def copula(
    num_components: int = 6, *, defensive: float = 0.05, quasi_random: bool = False, **options: Any
) -> Kernel:
    """`independent(densities.defensive(densities.copula()))`: Algorithm 2 of South et al.

    Args:
        num_components: In the mixture that models dependence.
        defensive: The weight of a Student t that guards the tails. 0 gives the paper's kernel.
        quasi_random: As in `independent`.
        **options: The other options of `smcjax.densities.copula`.
    """
    density = densities.copula(num_components, **options)
    if isinstance(defensive, Array) or defensive != 0:
        density = densities.defensive(density, check_fraction("defensive", defensive))
    return independent(density, quasi_random=quasi_random)


@pytree
class Independent:
    family: Family
    quasi_random: bool = static()

    needs_gradient = False
    reversible = True
    moves_discrete = False

    def chain_length(self, layout: Layout) -> int:
        return 50

    def init(self, layout: Layout, num_particles: int) -> Density:
        real_dimension(layout)
        return self.family.init(layout, num_particles)

    def tune(self, tuning: Density, population: Population) -> Density:
        return tuning.refit(population)

    def proposals(self, tuning: Density) -> tuple[Density, ...]:
        return (tuning,)

    def step(self, key: Array, chains: Chains, model: FlatModel, target: Target) -> Chains:
        current, density = chains.particles, chains.tuning
        shape = density.noise_size + 1, current.log_prior.size
        uniforms = random_uniforms(key, shape)
        if self.quasi_random:
            # Were a chain to keep its place in the set, it would stay in step with the others.
            points = sobol_uniforms(
                jax.random.fold_in(key, uniforms.size), (shape[0] - 1, shape[1])
            )
            uniforms = uniforms.at[:-1].set(points[:, jnp.argsort(uniforms[0])])
        proposal, cost = model.evaluate(density.draw(uniforms[:-1]), current, key)
        both = jnp.hstack([current.position, proposal.position])
        current_density, proposal_density = jnp.split(density.log_prob(both), 2)
        old = target.log_density(current) - current_density
        new = target.log_density(proposal) - proposal_density

        if chains.recorder is not None:
            recorder = chains.recorder.add(proposal, proposal_density)
            chains = dataclasses.replace(chains, recorder=recorder)
        moved = chains.metropolis(proposal, new - old, uniforms[-1], density, cost)
        if not chains.first_step_is_trial:
            return moved
        total = jax.lax.cond(
            chains.num_steps == 0,
            lambda: pairwise_acceptance(old, new),
            lambda: moved.total_acceptance,
        )
        return dataclasses.replace(moved, total_acceptance=total)


def pairwise_acceptance(old: Array, new: Array) -> Array:
    """The mean of min(1, exp(new_j - old_i)) over all pairs, from one sort.

    This is the Rao-Blackwellised acceptance rate of South et al., section 5.
    """
    new = jnp.sort(jnp.where(jnp.isnan(new), -jnp.inf, new))
    log_sums = jnp.append(-jnp.inf, jax.lax.cumlogsumexp(new))
    num_below = jnp.searchsorted(new, old, side="right")
    below = jnp.where(log_sums[num_below] > -jnp.inf, jnp.exp(log_sums[num_below] - old), 0)
    return jnp.mean(jnp.where(jnp.isnan(old), 0, new.size - num_below + below)) / new.size
