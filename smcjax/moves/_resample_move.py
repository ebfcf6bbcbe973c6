"""Standard SMC: resample every particle, step each a few times, and keep the last state."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.checks import check_choice, check_count, check_fraction
from smcjax.core.population import Population
from smcjax.core.pytree import pytree, static
from smcjax.core.resampling import SCHEMES
from smcjax.core.weights import effective_sample_size
from smcjax.kernels._protocol import Chains
from smcjax.moves._protocol import Move, Renewal, Stage


def resample_move(
    num_steps: int | None = None,
    *,
    resampling: str = "systematic",
    threshold: float = 1.0,
    stay_probability: float = 0.01,
    max_steps: int = 1000,
) -> Move:
    """Resample all particles, then apply the kernel to each several times.

    Args:
        num_steps: A fixed number of kernel steps. By default it is R = ceil(log c / log(1 - p)),
            where p is the mean acceptance probability of the first step. For an independent
            kernel it is averaged over every pair of a particle and a candidate.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        threshold: Resample only when the effective sample size is below this fraction of the
            population: 1 always resamples, and 0 never does.
        stay_probability: c, the chance that a particle has not moved after R steps.
        max_steps: The cap on R.

    Reference: South, Pettitt and Drovandi, "Sequential Monte Carlo samplers with independent
    Markov chain Monte Carlo proposals", section 2.1.
    """
    limit = check_count("max_steps", max_steps)
    return ResampleMove(
        check_fraction("threshold", threshold, closed=True),
        check_fraction("stay_probability", stay_probability),
        check_choice("resampling", resampling, SCHEMES),
        limit if num_steps is None else check_count("num_steps", num_steps),
        adaptive=num_steps is None,
    )


@pytree
class ResampleMove:
    threshold: float | Array
    stay_probability: float | Array
    resampling: str = static()
    limit: int = static()
    adaptive: bool = static()

    def default_num_particles(self, wanted: int, chain_length: int) -> int:
        return wanted // 2  # each one takes several steps a stage

    def count_chains(self, num_particles: int, chain_length: int) -> int:
        return num_particles

    def renew(self, key: Array, population: Population, stage: Stage) -> Renewal:
        resample_key, step_key = jax.random.split(key)
        ess_fraction = effective_sample_size(population.weights) / population.size
        resample = (ess_fraction < self.threshold) | (self.threshold >= 1)
        drawn = population.draw_ancestors(resample_key, self.resampling)
        ancestors = jnp.where(resample, drawn, jnp.arange(population.size, dtype=drawn.dtype))

        def advance(carry: tuple[Chains, Array]) -> tuple[Chains, Array]:
            chains, wanted = carry
            chains = stage.step(jax.random.fold_in(step_key, chains.num_steps), chains)
            if self.adaptive:
                needed = steps_to_move(chains.acceptance, self.stay_probability, self.limit)
                wanted = jnp.where(chains.num_steps == 1, needed, wanted)
            return chains, wanted

        chains = stage.begin(population.particles.take(ancestors))
        start = (
            dataclasses.replace(chains, first_step_is_trial=self.adaptive),
            jnp.int32(self.limit),
        )
        chains, _ = jax.lax.while_loop(lambda carry: carry[0].num_steps < carry[1], advance, start)
        log_weights = jnp.where(resample, -jnp.log(population.size), population.log_weights)
        renewed = Population(
            chains.particles.like(population.particles), log_weights, population.size
        )
        return Renewal(renewed, ancestors, start[0].particles, chains, resample)


def steps_to_move(acceptance: Array, stay_probability: float | Array, limit: int) -> Array:
    """R, between 1 and `limit`."""
    steps = jnp.ceil(jnp.log(stay_probability) / jnp.log1p(-jnp.minimum(acceptance, 1)))
    return jnp.where(acceptance > 0, jnp.clip(steps, 1, limit), limit).astype(jnp.int32)
