"""What random walk, MALA and HMC share: a preconditioner and a step size."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from smcjax.core.checks import check_choice, check_positive
from smcjax.core.population import Population
from smcjax.core.pytree import PyTree, pytree, static
from smcjax.densities._preconditioner import KINDS, Preconditioner
from smcjax.densities._protocol import Density
from smcjax.kernels._protocol import Chains, acceptance_probability, real_dimension
from smcjax.models.joint import Layout

_GAIN = 1.5  # near the reciprocal slope of acceptance against log step size
_DAMPING_CHAINS = 16  # with this few chains, the gain is halved


@pytree
class Tuning:
    """The tuning of a local kernel."""

    preconditioner: Preconditioner
    step_size: Array
    trajectory: PyTree = None  # HMC only


@pytree
class LocalKernel:
    """A kernel that proposes a step of some size in the whitened space."""

    step_size: float | Array | None  # None: adapt it
    preconditioner: str = static()

    needs_gradient: ClassVar[bool]
    reversible = True
    moves_discrete = False

    def __post_init__(self) -> None:
        check_choice("preconditioner", self.preconditioner, KINDS)
        if self.step_size is not None:
            vars(self).update(step_size=check_positive("step_size", self.step_size))

    def gaussian_step_size(self, dimension: int) -> float:
        """The right step size for a standard normal target, where adaptation starts."""
        raise NotImplementedError

    def init(self, layout: Layout, num_particles: int) -> Tuning:
        dimension = real_dimension(layout)
        step_size = self.gaussian_step_size(dimension) if self.step_size is None else self.step_size
        preconditioner = Preconditioner.identity(self.preconditioner, dimension, num_particles)
        return Tuning(preconditioner, jnp.asarray(step_size, jnp.result_type(float)))

    def tune(self, tuning: Any, population: Population) -> Tuning:
        return dataclasses.replace(tuning, preconditioner=tuning.preconditioner.refit(population))

    def proposals(self, tuning: Any) -> tuple[Density, ...]:
        return ()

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
        return dataclasses.replace(chains.tuning, step_size=step_size)
