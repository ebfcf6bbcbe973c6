"""What the sampler asks of a move."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from jax import Array

from smcjax.core.population import Particles, Population
from smcjax.kernels._protocol import Chains, Kernel
from smcjax.paths._protocol import Target


class Stage(NamedTuple):
    """A kernel, bound to the model and the current target."""

    begin: Callable[[Particles], Chains]  # starts a chain at each particle
    step: Callable[[Array, Chains], Chains]
    target: Target
    num_steps: Array | None = None  # in a frozen run, what the move is to use in place of adapting


class Renewal(NamedTuple):
    """What a move made."""

    population: Population
    ancestors: Array  # for each chain, the index of the particle it started from
    origins: Particles  # those particles, as the target reads them
    chains: Chains
    resampled: Array | bool = True
    capped: Array | bool = False  # whether a limit cut the chains short
    log_increments: Array | None = None  # for each particle, if the kernel changes the weights


@runtime_checkable
class Move(Protocol):
    """A way to resample and apply a kernel."""

    @property
    def kernel(self) -> Kernel | None:
        """A kernel of its own, which changes the weights. None: it takes any invariant one."""

    def default_num_particles(self, wanted: int, chain_length: int) -> int:
        """A population size near `wanted`, for a kernel that likes chains of this length."""

    def count_chains(self, num_particles: int, chain_length: int) -> int:
        """The number of chains in a population. Raises if the size does not suit the move."""

    def renew(self, key: Array, population: Population, stage: Stage) -> Renewal:
        """A new population for the same target."""
