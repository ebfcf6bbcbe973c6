"""What the sampler asks of a move."""

from dataclasses import replace
from typing import NamedTuple, Protocol, runtime_checkable

from jax import Array

from .._backend import UNSHARDED, PyTree, Shards, assert_same_shapes, pytree, static
from .._core import Particles, Population
from ..kernels import Chains, Kernel, Stage


@pytree
class Transition:
    """A tuned kernel for one stage, as a move applies it."""

    kernel: Kernel
    tuning: PyTree
    stage: Stage
    stale: bool = static(default=False)  # whether the target reads the model in a new way
    shards: Shards = static(default=UNSHARDED)  # among which the chains are divided

    def begin(self, particles: Particles) -> Chains:
        """Start a chain at each particle."""
        if not self.stale:
            return self.kernel.begin(particles, self.tuning, self.stage)
        particles, cost = self.stage.model.evaluate(particles.point)
        return replace(self.kernel.begin(particles, self.tuning, self.stage), counts=cost)

    def step(self, key: Array, chains: Chains, trial: bool = False) -> Chains:
        """Advance every chain once."""
        stage = replace(self.stage.branched(chains.num_steps), trial=trial)
        moved = self.kernel.step(key, chains, stage)
        assert_same_shapes(moved.particles, chains.particles)
        return moved


class Moved(NamedTuple):
    """What the chains of one device made."""

    particles: Particles
    chains: Chains
    log_increments: Array | None = None  # for each particle, if the kernel changes the weights
    capped: Array | bool = False  # whether a limit cut the chains short


@runtime_checkable
class Move(Protocol):
    """A way to resample and apply a kernel."""

    @property
    def kernel(self) -> Kernel | None:
        """A kernel of its own, which changes the weights. None: it takes any invariant one."""

    def default_num_particles(self, wanted: int, chain_length: int, num_devices: int) -> int:
        """A population size near `wanted`, for a kernel that likes chains of this length."""

    def count_chains(self, num_particles: int, chain_length: int, num_devices: int) -> int:
        """The number of chains in a population. Raises if the size does not suit the move."""

    def select(self, key: Array, population: Population) -> tuple[Array, Array | bool]:
        """The index of each chain's ancestor, and whether that resamples the population."""

    def run(
        self,
        key: Array,
        chains: Chains,
        old: Particles,
        transition: Transition,
        steps: Array | None = None,
    ) -> Moved:
        """Step one device's chains, to make the particles that replace its old ones.

        Given the `steps` that an earlier run took, it takes as many in place of adapting.
        """
