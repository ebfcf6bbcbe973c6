"""Standard SMC: resample every particle, step each a few times, and keep the last state."""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.checks import check_choice, check_count, check_fraction, check_shares
from smcjax.core.noise import keys_at
from smcjax.core.population import Particles, Population
from smcjax.core.pytree import pytree, static
from smcjax.core.resampling import SCHEMES
from smcjax.core.weights import effective_sample_size
from smcjax.kernels._protocol import Chains, Kernel
from smcjax.moves._protocol import Move, Moved, Stage
from smcjax.moves._step_counts import StepCount, UntilMoved


def resample_move(
    num_steps: int | None = None,
    *,
    resampling: str = "systematic",
    ess_fraction: float = 1.0,
    stay_probability: float = 0.01,
    max_steps: int = 1000,
) -> Move:
    """Resample all particles, then apply the kernel to each several times.

    Args:
        num_steps: A fixed number of kernel steps. By default it is R = ceil(log c / log(1 - p)),
            where p is the mean acceptance probability of the first step. For an independent
            kernel it is averaged over every pair of a particle and a candidate.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        ess_fraction: Resample only when the effective sample size is below this fraction of
            the population: 1 always resamples, and 0 never does.
        stay_probability: c, the chance that a particle has not moved after R steps.
        max_steps: The cap on R.

    Reference: South, Pettitt and Drovandi, "Sequential Monte Carlo samplers with independent
    Markov chain Monte Carlo proposals", section 2.1.
    """
    limit = check_count("max_steps", max_steps)
    rule = UntilMoved(check_fraction("stay_probability", stay_probability))
    if num_steps is None:
        return standard_move(limit, rule, resampling, ess_fraction)
    return standard_move(check_count("num_steps", num_steps), None, resampling, ess_fraction)


def standard_move(
    limit: int,
    rule: StepCount | None,
    resampling: str,
    ess_fraction: float,
    kernel: Kernel | None = None,
) -> Move:
    """A move of `limit` steps, or as many fewer as the rule allows."""
    ess_fraction = check_fraction("ess_fraction", ess_fraction, closed=True)
    return ResampleMove(
        ess_fraction, rule, kernel, check_choice("resampling", resampling, SCHEMES), limit
    )


@pytree
class ResampleMove:
    ess_fraction: float | Array
    rule: StepCount | None
    kernel: Kernel | None
    resampling: str = static()
    limit: int = static()

    def default_num_particles(self, wanted: int, chain_length: int, num_devices: int) -> int:
        count = wanted // 2  # each one takes several steps a stage
        return count + -count % num_devices

    def count_chains(self, num_particles: int, chain_length: int, num_devices: int) -> int:
        check_shares("num_particles", num_particles, num_devices)
        return num_particles

    def select(self, key: Array, population: Population) -> tuple[Array, Array]:
        ess_fraction = effective_sample_size(population.weights) / population.size
        resample = (ess_fraction < self.ess_fraction) | (self.ess_fraction >= 1)
        drawn = population.draw_ancestors(key, self.resampling)
        return jnp.where(resample, drawn, jnp.arange(population.size, dtype=drawn.dtype)), resample

    def run(self, key: Array, chains: Chains, old: Particles, stage: Stage) -> Moved:
        origins, rule = chains.particles, self.rule if stage.num_steps is None else None

        def advance(carry: tuple[Chains, Array]) -> tuple[Chains, Array]:
            chains, wanted = carry
            chains = stage.step(keys_at(key, chains.num_steps), chains)
            return chains, rule.revise(wanted, origins, chains, stage.target) if rule else wanted

        def unfinished(carry: tuple[Chains, Array]) -> Array:
            return (carry[0].num_steps < carry[1]) & ~carry[0].counts.cut_short

        wanted = jnp.int32(self.limit) if stage.num_steps is None else stage.num_steps
        start = rule.prepare(chains) if rule else chains, wanted
        chains, _ = jax.lax.while_loop(unfinished, advance, start)
        gained = chains.flow.log_weights if chains.flow else None
        return Moved(chains.particles.like(old), chains, gained)
