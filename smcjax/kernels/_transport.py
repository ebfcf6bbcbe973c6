"""A user's forward kernel, weighted by a backward one."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, check, pytree
from .._core import Particles
from .._models import Function, Layout, apply_update, conform, screened_weights
from ._protocol import Chains, Kernel, Stage


@pytree
class WeightedChains(Chains):
    """Chains whose kernel changes the weights."""

    log_weights: Array  # gained since they began

    @property
    def log_increments(self) -> Array:
        return self.log_weights


@pytree
class Transport(Kernel):
    """Its particles still follow the previous target, so its weight is the whole of a stage's."""

    forward: Function
    backward: Function

    reversible = False
    moves_discrete = True

    def chain_length(self, layout: Layout) -> int:
        return 1

    def begin(self, particles: Particles, tuning: None, stage: Stage) -> Chains:
        return WeightedChains.start(particles, None, jnp.zeros_like(particles.log_prior))

    def step(self, key: Array, chains: WeightedChains, stage: Stage) -> Chains:
        current, model = chains.particles, stage.model
        previous, target = stage.previous, stage.target
        assert previous is not None
        settings = previous.setting(model.layout), target.setting(model.layout)

        def jump(key: Array, old: PyTree) -> tuple[PyTree, Array]:
            new, forth = check.pair("forward", "log density", self.forward(key, old, *settings))
            new = conform("forward", new, old)
            return new, check.scalar("backward", self.backward(new, old, *settings)) - forth

        points, log_ratio, log_volume = apply_update("forward", jump, key, current.point, model)
        moved, cost = model.evaluate(points, current)
        # At temperature zero, a zero likelihood leaves the prior.
        before = previous.log_density(current)
        before = jnp.where(jnp.isnan(before), current.log_prior, before)
        after = target.log_density(moved)
        alive = (before > -jnp.inf) & (after > -jnp.inf)
        log_weights, faults = screened_weights(after - before + log_ratio - log_volume, alive)
        particles, share = moved.where(alive, current), jnp.mean(alive, dtype=float)
        chains = chains.stepped(particles, share, None, cost + faults.with_evaluations(0))
        return replace(chains, log_weights=log_weights)
