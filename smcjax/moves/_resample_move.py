"""Standard SMC: resample every particle, step each a few times, and keep the last state."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import check, keys_at, pytree, static
from .._core import SCHEMES, Particles, Population, deviations, effective_sample_size
from ..kernels import Chains, Kernel
from ..paths import Target
from ._protocol import Move, Moved, Transition


@pytree
class UntilMoved:
    """R of South et al.: enough steps that a particle has almost surely accepted one."""

    stay_probability: float | Array

    needs_trial: ClassVar = True  # it rests on the acceptance of the first step

    def revise(self, wanted: Array, origins: Particles, chains: Chains, target: Target) -> Array:
        needed = steps_to_move(chains.acceptance, self.stay_probability, wanted)
        return jnp.where(chains.num_steps == 1, needed, wanted)


@pytree
class UntilForgotten:
    """Stop once what the target watches has lost its correlation with the origins."""

    correlation: float | Array = 0.1  # below which it counts as lost

    needs_trial: ClassVar = False

    def revise(self, wanted: Array, origins: Particles, chains: Chains, target: Target) -> Array:
        alive = (target.log_density(origins) > -jnp.inf).astype(float)
        before, after = (deviations(alive, target.watched(x)) for x in (origins, chains.particles))
        scale = jnp.linalg.norm(before, axis=1) * jnp.linalg.norm(after, axis=1)
        remembered = jnp.any(jnp.sum(before * after, axis=1) > self.correlation * scale)
        return jnp.where(remembered, wanted, chains.num_steps)


StepCount = UntilMoved | UntilForgotten  # each revises the number of steps after every one


def steps_to_move(acceptance: Array, stay_probability: float | Array, limit: int | Array) -> Array:
    """R, between 1 and `limit`."""
    steps = jnp.ceil(jnp.log(stay_probability) / jnp.log1p(-jnp.minimum(acceptance, 1)))
    return jnp.where(acceptance > 0, jnp.clip(steps, 1, limit), limit).astype(jnp.int32)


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
    limit = check.count("max_steps", max_steps)
    rule = UntilMoved(check.fraction("stay_probability", stay_probability))
    if num_steps is None:
        return standard_move(limit, rule, resampling, ess_fraction)
    return standard_move(check.count("num_steps", num_steps), None, resampling, ess_fraction)


def standard_move(
    limit: int,
    rule: StepCount | None,
    resampling: str,
    ess_fraction: float,
    kernel: Kernel | None = None,
) -> Move:
    """A move of `limit` steps, or as many fewer as the rule allows."""
    ess_fraction = check.fraction("ess_fraction", ess_fraction, closed=True)
    return ResampleMove(
        ess_fraction, rule, kernel, check.choice("resampling", resampling, SCHEMES), limit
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
        check.shares("num_particles", num_particles, num_devices)
        return num_particles

    def select(self, key: Array, population: Population) -> tuple[Array, Array]:
        ess_fraction = effective_sample_size(population.weights) / population.size
        resample = (ess_fraction < self.ess_fraction) | (self.ess_fraction >= 1)
        drawn = population.draw_ancestors(key, self.resampling)
        return jnp.where(resample, drawn, jnp.arange(population.size, dtype=drawn.dtype)), resample

    def run(
        self,
        key: Array,
        chains: Chains,
        old: Particles,
        transition: Transition,
        steps: Array | None = None,
    ) -> Moved:
        origins, rule = chains.particles, self.rule if steps is None else None
        trial = rule is not None and rule.needs_trial

        def advance(carry: tuple[Chains, Array]) -> tuple[Chains, Array]:
            chains, wanted = carry
            chains = transition.step(keys_at(key, chains.num_steps), chains, trial)
            return chains, rule.revise(
                wanted, origins, chains, transition.stage.target
            ) if rule else wanted

        def unfinished(carry: tuple[Chains, Array]) -> Array:
            return (carry[0].num_steps < carry[1]) & ~carry[0].counts.cut_short

        wanted = jnp.int32(self.limit) if steps is None else steps
        chains, _ = jax.lax.while_loop(unfinished, advance, (chains, wanted))
        return Moved(chains.particles.like(old), chains, chains.log_increments)
