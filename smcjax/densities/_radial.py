"""The standard Gaussian or Student t, from which the other densities are built."""

import math

import jax.numpy as jnp
from jax import Array

from smcjax.core.noise import normal_quantile
from smcjax.core.pytree import pytree, static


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
        chi_square = -2 * jnp.sum(jnp.log(uniforms[:pairs]), axis=0)
        if odd:
            chi_square += normal_quantile(uniforms[pairs]) ** 2
        return jnp.sqrt(self.degrees_of_freedom / chi_square)

    def log_prob(self, squared_norm: Array) -> Array:
        """The log density at this squared distance from the origin."""
        size, freedom = self.dimension, self.degrees_of_freedom
        if freedom is None:
            return -(squared_norm + size * math.log(2 * math.pi)) / 2
        power = (freedom + size) / 2
        constant = math.lgamma(power) - math.lgamma(freedom / 2)
        constant -= size / 2 * math.log(freedom * math.pi)
        return constant - power * jnp.log1p(squared_norm / freedom)

    def precision(self, squared_norm: Array) -> Array:
        """The expected precision of a point's hidden scale: its weight in an EM step."""
        if self.degrees_of_freedom is None:
            return jnp.ones_like(squared_norm)
        return (self.degrees_of_freedom + self.dimension) / (self.degrees_of_freedom + squared_norm)
