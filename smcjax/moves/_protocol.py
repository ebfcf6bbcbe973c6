"""What the sampler asks of a move."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from jax import Array

from smcjax.core.population import Particles, Population
from smcjax.kernels._protocol import Chains

# Starts a chain at each particle, with the stage's tuning.
Begin = Callable[[Particles], Chains]
# A kernel's step, bound to the model and the current target.
Step = Callable[[Array, Chains], Chains]


class Renewal(NamedTuple):
    """What a move made."""

    population: Population
    ancestors: Array  # for each chain, the index of the particle it started from
    chains: Chains


@runtime_checkable
class Move(Protocol):
    """A way to resample and apply a kernel."""

    def default_num_particles(self, wanted: int, chain_length: int) -> int:
        """A population size near `wanted`, for a kernel that likes chains of this length."""

    def count_chains(self, num_particles: int, chain_length: int) -> int:
        """The number of chains in a population. Raises if the size does not suit the move."""

    def renew(self, key: Array, population: Population, begin: Begin, step: Step) -> Renewal:
        """A new population for the same target."""
