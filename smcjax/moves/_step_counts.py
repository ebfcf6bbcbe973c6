"""Rules for the number of steps that every particle takes in a stage."""

import dataclasses
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from smcjax.core.population import Particles
from smcjax.core.pytree import pytree
from smcjax.core.weights import deviations
from smcjax.kernels._protocol import Chains
from smcjax.paths._protocol import Target


class StepCount(Protocol):
    """A count that is revised after every step."""

    def prepare(self, chains: Chains) -> Chains:
        """Ask fresh chains for what the rule will need."""

    def revise(self, wanted: Array, origins: Particles, chains: Chains, target: Target) -> Array:
        """The number of steps now wanted, at most the number wanted before."""


@pytree
class UntilMoved:
    """R of South et al.: enough steps that a particle has almost surely accepted one."""

    stay_probability: float | Array

    def prepare(self, chains: Chains) -> Chains:
        return dataclasses.replace(chains, first_step_is_trial=True)

    def revise(self, wanted: Array, origins: Particles, chains: Chains, target: Target) -> Array:
        needed = steps_to_move(chains.acceptance, self.stay_probability, wanted)
        return jnp.where(chains.num_steps == 1, needed, wanted)


@pytree
class UntilForgotten:
    """Stop once what the target watches has lost its correlation with the origins."""

    correlation: float | Array = 0.1  # below which it counts as lost

    def prepare(self, chains: Chains) -> Chains:
        return chains

    def revise(self, wanted: Array, origins: Particles, chains: Chains, target: Target) -> Array:
        alive = (target.log_density(origins) > -jnp.inf).astype(float)
        before, after = (deviations(alive, target.watched(x)) for x in (origins, chains.particles))
        scale = jnp.linalg.norm(before, axis=1) * jnp.linalg.norm(after, axis=1)
        remembered = jnp.any(jnp.sum(before * after, axis=1) > self.correlation * scale)
        return jnp.where(remembered, wanted, chains.num_steps)


def steps_to_move(acceptance: Array, stay_probability: float | Array, limit: int | Array) -> Array:
    """R, between 1 and `limit`."""
    steps = jnp.ceil(jnp.log(stay_probability) / jnp.log1p(-jnp.minimum(acceptance, 1)))
    return jnp.where(acceptance > 0, jnp.clip(steps, 1, limit), limit).astype(jnp.int32)
