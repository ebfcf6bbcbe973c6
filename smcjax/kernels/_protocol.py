"""What moves ask of a kernel."""

from typing import Any, Protocol, Self, runtime_checkable

import jax.numpy as jnp
from jax import Array

from smcjax.core.population import Particles, Population
from smcjax.core.pytree import PyTree, pytree
from smcjax.models.flat import Counts, FlatModel
from smcjax.paths._protocol import Target


@pytree
class Chains:
    """Markov chains in progress: where they are, the kernel's tuning, and running totals."""

    particles: Particles
    tuning: PyTree
    counts: Counts
    num_steps: Array
    total_acceptance: Array

    @classmethod
    def start(cls, particles: Particles, tuning: PyTree) -> Self:
        """Chains that have not stepped yet."""
        return cls(particles, tuning, Counts.zero(), jnp.int32(0), jnp.zeros(()))

    @property
    def acceptance(self) -> Array:
        """The mean acceptance probability so far."""
        return self.total_acceptance / self.num_steps

    def metropolis(
        self, proposal: Particles, log_ratio: Array, uniforms: Array, tuning: PyTree, cost: Counts
    ) -> Self:
        """Finish a step: move each chain to its proposal with probability min(1, ratio)."""
        # XLA does not repeat a logarithm, so this also keeps it from redrawing the uniforms for
        # every coordinate of the position.
        accepted = jnp.log(uniforms) < log_ratio
        return type(self)(
            proposal.where(accepted, self.particles),
            tuning,
            self.counts + cost,
            self.num_steps + 1,
            self.total_acceptance + jnp.mean(acceptance_probability(log_ratio)),
        )


def acceptance_probability(log_ratio: Array) -> Array:
    """min(1, ratio), and 0 where the ratio is not defined."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


@runtime_checkable
class Kernel(Protocol):
    """A Markov kernel that steps many chains at once and tunes itself."""

    @property
    def needs_gradient(self) -> bool:
        """Whether particles must carry gradients."""

    def chain_length(self, dimension: int) -> int:
        """A chain length that spans several autocorrelation times on a typical target."""

    def init(self, dimension: int, num_particles: int) -> PyTree:
        """The tuning before any particle is seen."""

    def tune(self, tuning: Any, population: Population) -> PyTree:
        """Fit the tuning to a population weighted for the new target."""

    def step(self, key: Array, chains: Chains, model: FlatModel, target: Target) -> Chains:
        """Advance every chain once."""
