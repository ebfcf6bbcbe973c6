"""What the sampler asks of a move."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from jax import Array

from smcjax.core.population import Particles, Population
from smcjax.core.pytree import pytree, static
from smcjax.core.shards import UNSHARDED, Shards
from smcjax.kernels._protocol import Chains, Kernel
from smcjax.paths._protocol import Target


@pytree
class Stage:
    """A kernel, bound to the model and the current target. Its functions are pytrees too."""

    begin: Callable[[Particles], Chains]  # starts a chain at each particle
    step: Callable[[Array, Chains], Chains]
    target: Target
    num_steps: Array | None = None  # in a frozen run, what the move is to use in place of adapting
    shards: Shards = static(default=UNSHARDED)  # among which the chains are divided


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

    def run(self, key: Array, chains: Chains, old: Particles, stage: Stage) -> Moved:
        """Step one device's chains, to make the particles that replace its old ones."""
