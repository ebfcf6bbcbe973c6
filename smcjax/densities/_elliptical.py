"""The Gaussian and the Student t, from which the other densities are built too."""

import math
from typing import Self

from jax import Array

from .._backend import check, normal_quantile, pytree, static, xp
from .._core import Population, accurate_mean
from .._models import Layout
from ._preconditioner import Preconditioner
from ._protocol import Family


@pytree
class Radial:
    """A spherical law. Whole degrees of freedom let it be drawn without a rejection loop."""

    dimension: int = static()
    degrees_of_freedom: int | None = static()  # None: Gaussian

    @property
    def noise_size(self) -> int:
        """The number of uniforms that one draw takes."""
        return self.dimension + math.ceil((self.degrees_of_freedom or 0) / 2)

    def draw(self, uniforms: Array) -> Array:
        """Map each column of uniforms to a draw."""
        normals = normal_quantile(uniforms[-self.dimension :])
        return normals if self.degrees_of_freedom is None else normals * self.stretch(uniforms)

    def stretch(self, uniforms: Array) -> Array:
        """The factor that makes a Student t of a normal, from the first rows of the uniforms."""
        assert self.degrees_of_freedom is not None
        pairs, odd = divmod(self.degrees_of_freedom, 2)
        chi_square = -2 * xp.sum(xp.log(uniforms[:pairs]), axis=0)
        if odd:
            chi_square = chi_square + normal_quantile(uniforms[pairs]) ** 2
        return xp.sqrt(self.degrees_of_freedom / chi_square)

    def log_prob(self, squared_norm: Array) -> Array:
        """The log density at this squared distance from the origin."""
        size, freedom = self.dimension, self.degrees_of_freedom
        if freedom is None:
            return -(squared_norm + size * math.log(2 * math.pi)) / 2
        power = (freedom + size) / 2
        constant = math.lgamma(power) - math.lgamma(freedom / 2)
        constant = constant - size / 2 * math.log(freedom * math.pi)
        return constant - power * xp.log1p(squared_norm / freedom)

    def precision(self, squared_norm: Array) -> Array:
        """The expected precision of a point's hidden scale: its weight in an EM step."""
        if self.degrees_of_freedom is None:
            return xp.ones_like(squared_norm)
        return (self.degrees_of_freedom + self.dimension) / (self.degrees_of_freedom + squared_norm)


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
    return EllipticalFamily(check.count("degrees_of_freedom", degrees_of_freedom))


@pytree
class EllipticalFamily:
    degrees_of_freedom: int | None = static()

    def init(self, layout: Layout, num_particles: int) -> "Elliptical":
        scale = Preconditioner.identity("auto", layout.dimension, num_particles)
        radial = Radial(layout.dimension, self.degrees_of_freedom)
        return Elliptical(xp.zeros(layout.dimension), scale, scale.inverse(), radial)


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
        return self.radial.log_prob(xp.sum(white**2, axis=0)) - self.scale.log_determinant()
