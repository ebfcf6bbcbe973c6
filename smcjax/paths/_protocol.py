"""What the sampler asks of a path, and what kernels ask of its targets."""

from typing import Any, Protocol, runtime_checkable

from jax import Array

from smcjax.core.population import Particles, Population


class Target(Protocol):
    """One distribution of a path. It reads what particles carry and calls no model code."""

    @property
    def temperature(self) -> Array:
        """How far along the path this target lies."""

    def log_density(self, particles: Particles) -> Array:
        """The unnormalised log density of each particle."""

    def gradient(self, particles: Particles) -> Array:
        """Its gradient, for particles that carry gradients."""


@runtime_checkable
class Path(Protocol):
    """A sequence of targets."""

    def start(self) -> Target:
        """The first target, from which the particles are drawn."""

    def advance(self, target: Any, population: Population) -> tuple[Target, Array]:
        """The next target, and each particle's log incremental weight."""

    def finished(self, target: Any) -> Array:
        """Whether this is the last target."""
