"""What kernels and importance estimators ask of a fitted density."""

from typing import Protocol, Self, runtime_checkable

from jax import Array

from .._core import Population
from .._models import Layout


class Density(Protocol):
    """A normalised density on the unconstrained space. Points are columns."""

    @property
    def noise_size(self) -> int:
        """The number of uniforms that one draw takes."""

    def refit(self, population: Population) -> Self:
        """Fit a weighted population, starting from the present fit."""

    def draw(self, uniforms: Array) -> Array:
        """Map each column of uniforms to a draw, so random and quasi-random draws share code."""

    def log_prob(self, position: Array) -> Array:
        """The log density of those draws."""


@runtime_checkable
class Family(Protocol):
    """A choice of density."""

    def init(self, layout: Layout, num_particles: int) -> Density:
        """A density that has seen no particle yet."""
