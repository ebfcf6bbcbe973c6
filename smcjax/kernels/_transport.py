"""A user's forward kernel, weighted by a backward one."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from smcjax.core.pytree import PyTree, pytree
from smcjax.kernels._protocol import Chains
from smcjax.kernels._user import Untuned
from smcjax.models.bound import Function
from smcjax.models.flat import FlatModel
from smcjax.models.joint import Layout
from smcjax.models.updates import apply_update, check_pair, check_scalar, conform, sound_weights
from smcjax.paths._protocol import Target


@pytree
class Transport(Untuned):
    """Its particles still follow the previous target, so its weight is the whole of a stage's."""

    forward: Function
    backward: Function

    reversible = False

    def chain_length(self, layout: Layout) -> int:
        return 1

    def step(self, key: Array, chains: Chains, model: FlatModel, target: Target) -> Chains:
        current, flow = chains.particles, chains.flow
        assert flow is not None
        settings = flow.previous.setting(model.layout), target.setting(model.layout)

        def jump(key: Array, old: PyTree) -> tuple[PyTree, Array]:
            new, forth = check_pair("forward", "log density", self.forward(key, old, *settings))
            new = conform("forward", new, old)
            return new, check_scalar("backward", self.backward(new, old, *settings)) - forth

        points, log_ratio, log_volume = apply_update("forward", jump, key, current.point, model)
        moved, cost = model.evaluate(points, current)
        # At temperature zero, a zero likelihood leaves the prior.
        before = flow.previous.log_density(current)
        before, after = (
            jnp.where(jnp.isnan(before), current.log_prior, before),
            target.log_density(moved),
        )
        alive = (before > -jnp.inf) & (after > -jnp.inf)
        log_weights, faults = sound_weights(after - before + log_ratio - log_volume, alive)
        chains = chains.stepped(
            moved.where(alive, current),
            jnp.mean(alive, dtype=float),
            None,
            cost + faults.faults_only(),
        )
        return dataclasses.replace(chains, flow=dataclasses.replace(flow, log_weights=log_weights))
