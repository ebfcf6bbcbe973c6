"""What random walk, MALA and HMC share: a preconditioner, a step size and the leapfrog step."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, check, pytree, static
from .._core import Particles, Population
from .._models import Counts, FlatModel, Layout
from ..densities import KINDS, Preconditioner
from ..paths import Target
from ._protocol import Chains, Kernel, acceptance_probability, real_dimension

_GAIN = 1.5  # near the reciprocal slope of acceptance against log step size
_DAMPING_CHAINS = 16  # with this few chains, the gain is halved


@pytree
class Tuning:
    """The tuning of a local kernel."""

    preconditioner: Preconditioner
    step_size: Array
    trajectory: PyTree = None  # HMC only


@pytree
class LocalKernel(Kernel):
    """A kernel that proposes a step of some size in the whitened space."""

    step_size: float | Array | None  # None: adapt it
    preconditioner: str = static()

    def __post_init__(self) -> None:
        check.choice("preconditioner", self.preconditioner, KINDS)
        if self.step_size is not None:
            vars(self).update(step_size=check.positive("step_size", self.step_size))

    def gaussian_step_size(self, dimension: int) -> float:
        """The right step size for a standard normal target, where adaptation starts."""
        raise NotImplementedError

    def init(self, layout: Layout, num_particles: int) -> Tuning:
        dimension = real_dimension(layout)
        step_size = self.gaussian_step_size(dimension) if self.step_size is None else self.step_size
        preconditioner = Preconditioner.identity(self.preconditioner, dimension, num_particles)
        return Tuning(preconditioner, jnp.asarray(step_size, jnp.result_type(float)))

    def tune(self, tuning: Tuning, population: Population) -> Tuning:
        return replace(tuning, preconditioner=tuning.preconditioner.refit(population))

    def gain(self, chains: Chains) -> Array:
        """The share of a correction to the step size that is made. It decays within each stage.

        All M chains share the step size, so one chain's influence on its own kernel is O(1 / M),
        as with the preconditioner.
        """
        damping = 1 + _DAMPING_CHAINS / chains.particles.log_prior.size
        return 1 / damping / jnp.sqrt(1.0 + chains.num_steps)

    def adapt(self, chains: Chains, log_ratio: Array, goal: float) -> Tuning:
        """Nudge the step size toward a mean acceptance probability of `goal`."""
        if self.step_size is not None:
            return chains.tuning
        gain = _GAIN * self.gain(chains)
        acceptance = jnp.mean(acceptance_probability(log_ratio))
        step_size = chains.tuning.step_size * jnp.exp(gain * (acceptance - goal))
        return replace(chains.tuning, step_size=step_size)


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
