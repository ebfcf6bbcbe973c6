"""What moves ask of a kernel."""

import dataclasses
from typing import Any, Protocol, Self, runtime_checkable

import jax.numpy as jnp
from jax import Array

from smcjax.core.noise import random_uniforms
from smcjax.core.platform import computed_once
from smcjax.core.population import Particles, Population
from smcjax.core.pytree import PyTree, pytree, static
from smcjax.densities._protocol import Density
from smcjax.models.flat import Counts, FlatModel
from smcjax.models.joint import Layout
from smcjax.paths._protocol import Target


class Recorder(Protocol):
    """Where an independent kernel leaves its candidates, for recycling."""

    def add(self, draws: Particles, log_density: Array) -> Self:
        """Take candidates, with the log density of their proposal."""


@pytree
class Flow:
    """What chains carry if their kernel changes the weights."""

    log_weights: Array  # gained since they began
    momentum: Array
    countdown: Array  # leapfrog steps to the next refreshment
    num_divergences: Array
    previous: Target  # of the stage before

    @classmethod
    def start(cls, particles: Particles, previous: Target) -> Self:
        """No weight gained yet."""
        log_weights, momentum = map(jnp.zeros_like, (particles.log_prior, particles.position))
        return cls(log_weights, momentum, jnp.int32(0), jnp.int32(0), previous)


@pytree
class Chains:
    """Markov chains in progress: where they are, the kernel's tuning, and running totals."""

    particles: Particles
    tuning: PyTree
    counts: Counts
    num_steps: Array
    total_acceptance: Array
    recorder: Recorder | None = None
    flow: Flow | None = None
    shared_key: Array | None = None  # in a step, if other devices or frozen runs take it too
    frozen: bool = static(default=False)  # whether the step must not depend on the other chains
    first_step_is_trial: bool = static(default=False)  # its acceptance is worth estimating well

    @classmethod
    def start(cls, particles: Particles, tuning: PyTree, recorder: Recorder | None = None) -> Self:
        """Chains that have not stepped yet."""
        return cls(particles, tuning, Counts.zero(), jnp.int32(0), jnp.zeros(()), recorder)

    @property
    def acceptance(self) -> Array:
        """The mean acceptance probability so far."""
        return self.total_acceptance / self.num_steps

    def shared_uniform(self, key: Array, skip: int = 0) -> Array:
        """A draw for a choice that all chains share.

        Devices and frozen runs share it too, so that they all do the same work.
        """
        return random_uniforms(key if self.shared_key is None else self.shared_key, (), skip)

    def stepped(
        self, particles: Particles, acceptance: Array, tuning: PyTree, cost: Counts
    ) -> Self:
        """Finish a step that ended at these particles."""
        return dataclasses.replace(
            self,
            particles=particles,
            tuning=tuning,
            counts=self.counts + cost,
            num_steps=self.num_steps + 1,
            total_acceptance=self.total_acceptance + acceptance,
        )

    def metropolis(
        self, proposal: Particles, log_ratio: Array, uniforms: Array, tuning: PyTree, cost: Counts
    ) -> Self:
        """Finish a step: move each chain to its proposal with probability min(1, ratio)."""
        log_ratio = computed_once(log_ratio)
        accepted = jnp.log(uniforms) < log_ratio
        acceptance = jnp.mean(acceptance_probability(log_ratio))
        return self.stepped(proposal.where(accepted, self.particles), acceptance, tuning, cost)


def acceptance_probability(log_ratio: Array) -> Array:
    """min(1, ratio), and 0 where the ratio is not defined."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def real_dimension(layout: Layout) -> int:
    """The dimension in which a kernel for real parameters moves. Raises if there is none."""
    if not layout.dimension:
        raise ValueError(
            "kernel moves real parameters, but the model has only discrete ones. Leave kernel "
            "out, or use smcjax.kernels.metropolis or smcjax.kernels.gibbs."
        )
    return layout.dimension


@runtime_checkable
class Kernel(Protocol):
    """A Markov kernel that steps many chains at once and tunes itself."""

    @property
    def needs_gradient(self) -> bool:
        """Whether particles must carry gradients."""

    @property
    def reversible(self) -> bool:
        """Whether it obeys detailed balance, which Geyer's estimator needs."""

    @property
    def moves_discrete(self) -> bool:
        """Whether it can change integer parameters."""

    def chain_length(self, layout: Layout) -> int:
        """A chain length that spans several autocorrelation times on a typical target."""

    def init(self, layout: Layout, num_particles: int) -> PyTree:
        """The tuning before any particle is seen."""

    def tune(self, tuning: Any, population: Population) -> PyTree:
        """Fit the tuning to a population weighted for the new target."""

    def proposals(self, tuning: Any) -> tuple[Density, ...]:
        """The densities from which it draws independent candidates."""

    def step(self, key: Array, chains: Chains, model: FlatModel, target: Target) -> Chains:
        """Advance every chain once."""
