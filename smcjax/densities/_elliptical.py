"""The Gaussian and the Student t."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from smcjax.core.checks import check_count
from smcjax.core.population import Population
from smcjax.core.pytree import pytree, static
from smcjax.core.weights import accurate_mean
from smcjax.densities._preconditioner import Preconditioner
from smcjax.densities._protocol import Family
from smcjax.densities._radial import Radial
from smcjax.models.joint import Layout


def gaussian() -> Family:
    """A Gaussian with the population's mean and covariance.

    Correlations are shrunk by the share of them that is noise, or left out if there are too few
    particles for the dimension.
    """
    return EllipticalFamily(None)


def student_t(degrees_of_freedom: int = 5) -> Family:
    """A Student t whose location and scale matrix are those of `gaussian()`.

    Args:
        degrees_of_freedom: A whole number. Fewer give heavier tails.
    """
    return EllipticalFamily(check_count("degrees_of_freedom", degrees_of_freedom))


@pytree
class EllipticalFamily:
    degrees_of_freedom: int | None = static()

    def init(self, layout: Layout, num_particles: int) -> "Elliptical":
        scale = Preconditioner.identity("auto", layout.dimension, num_particles)
        radial = Radial(layout.dimension, self.degrees_of_freedom)
        return Elliptical(jnp.zeros(layout.dimension), scale, scale.inverse(), radial)


@pytree
class Elliptical:
    location: Array
    scale: Preconditioner
    inverse_scale: Preconditioner
    radial: Radial

    @property
    def noise_size(self) -> int:
        return self.radial.noise_size

    def refit(self, population: Population) -> Self:
        location = accurate_mean(population.weights, population.particles.position)
        scale = self.scale.refit(population)
        return type(self)(location, scale, scale.inverse(), self.radial)

    def draw(self, uniforms: Array) -> Array:
        return self.location[:, None] + self.scale.colour(self.radial.draw(uniforms))

    def log_prob(self, position: Array) -> Array:
        white = self.inverse_scale.colour(position - self.location[:, None])
        return self.radial.log_prob(jnp.sum(white**2, axis=0)) - self.scale.log_determinant()
