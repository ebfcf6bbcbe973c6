"""Hamiltonian dynamics in the whitened space."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from smcjax.core.population import Particles
from smcjax.core.pytree import pytree
from smcjax.kernels._local import Tuning
from smcjax.models.flat import Counts, FlatModel
from smcjax.paths._protocol import Target


@pytree
class Phase:
    """Particles with whitened momenta, and the whitened gradient that pulls on them."""

    particles: Particles
    momentum: Array
    force: Array

    @classmethod
    def at(cls, particles: Particles, momentum: Array, target: Target, tuning: Tuning) -> Self:
        """Set particles in motion."""
        force = tuning.preconditioner.whiten_gradient(target.gradient(particles))
        return cls(particles, momentum, force)

    def velocity(self, tuning: Tuning) -> Array:
        """The momentum half a step on, at which the next step moves."""
        return self.momentum + tuning.step_size / 2 * self.force

    def leapfrog(
        self, origin: Particles, model: FlatModel, target: Target, tuning: Tuning
    ) -> tuple[Self, Counts]:
        """One step of a trajectory that began at `origin`, for one evaluation a particle."""
        velocity = self.velocity(tuning)
        shift = tuning.step_size * tuning.preconditioner.colour(velocity)
        particles, cost = model.evaluate(self.particles.position + shift, origin)
        halfway = self.at(particles, velocity, target, tuning)
        return type(self)(particles, halfway.velocity(tuning), halfway.force), cost

    def log_ratio_from(self, start: Self, target: Target) -> Array:
        """The log Metropolis ratio for ending here: the energy lost."""
        potential = target.log_density(start.particles) - target.log_density(self.particles)
        kinetic = jnp.sum(self.momentum**2 - start.momentum**2, axis=0) / 2
        return -(potential + kinetic)
