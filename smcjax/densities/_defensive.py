"""Defensive mixtures, which guard a density's tails."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from .._backend import check, pytree
from .._core import Population
from .._models import Layout
from ._elliptical import student_t
from ._protocol import Density, Family


def defensive(density: Family, weight: float = 0.05) -> Family:
    """Mix a density with `student_t()`, which covers the tails and the gaps that it misses.

    Args:
        density: From `smcjax.densities`.
        weight: The share of draws that come from the Student t.

    Reference: South, Pettitt and Drovandi, section 5, after Hesterberg.
    """
    check.instance("density", density, Family, "smcjax.densities.mixture()")
    return DefensiveFamily(density, check.fraction("weight", weight))


@pytree
class DefensiveFamily:
    main: Family
    weight: float | Array

    def init(self, layout: Layout, num_particles: int) -> "Defensive":
        main, guard = (family.init(layout, num_particles) for family in (self.main, student_t()))
        return Defensive(main, guard, jnp.asarray(self.weight, float))


@pytree
class Defensive:
    main: Density
    guard: Density
    weight: Array

    @property
    def noise_size(self) -> int:
        return 1 + max(self.main.noise_size, self.guard.noise_size)

    def refit(self, population: Population) -> Self:
        main, guard = self.main.refit(population), self.guard.refit(population)
        return replace(self, main=main, guard=guard)

    def draw(self, uniforms: Array) -> Array:
        main, guard = (d.draw(uniforms[-d.noise_size :]) for d in (self.main, self.guard))
        return jnp.where(uniforms[0] < self.weight, guard, main)

    def log_prob(self, position: Array) -> Array:
        main = jnp.log1p(-self.weight) + self.main.log_prob(position)
        return jnp.logaddexp(main, jnp.log(self.weight) + self.guard.log_prob(position))
