"""Hamiltonian Monte Carlo."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import check, normals_and_uniforms, pytree, static, xp
from .._core import Population
from .._models import Counts, Layout
from ._local import LocalKernel, Phase, Tuning
from ._protocol import Chains, Kernel, Stage, acceptance_probability

_GAUSSIAN_TIME = 2.33  # maximises (1 - cos t) / t, a standard normal's squared jump per unit time


def hmc(
    *,
    step_size: float | None = None,
    num_leapfrog_steps: int | None = None,
    max_leapfrog_steps: int = 32,
    preconditioner: str = "auto",
) -> Kernel:
    """Follow Hamiltonian dynamics, with the population's covariance as the inverse mass matrix.

    Args:
        step_size: By default it adapts so that a single leapfrog step is accepted 9 times in 10.
        num_leapfrog_steps: By default each trajectory takes a random number of steps, up to the
            number that gave the largest squared jump per gradient in the stage before.
        max_leapfrog_steps: The cap on that default.
        preconditioner: "dense", "diagonal", or "auto" for what the population can support.
    """
    limit = check.count("max_leapfrog_steps", max_leapfrog_steps)
    if num_leapfrog_steps is not None:
        limit = check.count("num_leapfrog_steps", num_leapfrog_steps)
    return Hmc(step_size, preconditioner, limit, fixed_length=num_leapfrog_steps is not None)


@pytree
class Trajectory:
    """The longest trajectory allowed, and what each length has achieved in this stage."""

    length: Array
    jumps: Array  # [l - 1]: the sum of expected squared jumps, had trajectories ended at step l
    visits: Array  # [l - 1]: the number of terms in that sum

    @classmethod
    def untried(cls, length: Array | int, limit: int) -> Self:
        return cls(xp.minimum(length, limit).astype(xp.int32), xp.zeros(limit), xp.zeros(limit))

    def record(self, index: Array, jump: Array) -> Self:
        return type(self)(self.length, self.jumps.at[index].add(jump), self.visits.at[index].add(1))

    def improved(self) -> Self:
        """Cut to the most efficient length, or reach further if the longest one was best."""
        limit = self.jumps.size
        best = 1 + xp.argmax(self.jumps / xp.maximum(self.visits, 1) / xp.arange(1, limit + 1))
        longest = xp.sum(self.visits > 0)
        further = xp.maximum(self.length, (3 * longest + 1) // 2)
        return self.untried(xp.where(best < longest, best, further), limit)


class _Flight(NamedTuple):
    phase: Phase
    displacement: Array  # whitened
    log_ratio: Array
    first_log_ratio: Array
    trajectory: Trajectory
    cost: Counts


@pytree
class Hmc(LocalKernel):
    limit: int = static()
    fixed_length: bool = static()

    needs_gradient = True

    def gaussian_step_size(self, dimension: int) -> float:
        return dimension ** (-1 / 6)

    def init(self, layout: Layout, num_particles: int) -> Tuning:
        tuning = super().init(layout, num_particles)
        length = math.ceil(_GAUSSIAN_TIME / self.gaussian_step_size(layout.dimension))
        return replace(tuning, trajectory=Trajectory.untried(length, self.limit))

    def tune(self, tuning: Tuning, population: Population) -> Tuning:
        trajectory = tuning.trajectory.improved()
        return replace(super().tune(tuning, population), trajectory=trajectory)

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        current, tuning, model, target = chains.particles, chains.tuning, stage.model, stage.target
        shape = current.position.shape
        momentum, uniforms = normals_and_uniforms(key, shape, shape[-1])
        start = Phase.at(current, momentum, target, tuning)

        def leapfrog(index: Array, flight: _Flight) -> _Flight:
            displacement = flight.displacement + tuning.step_size * flight.phase.velocity(tuning)
            phase, cost = flight.phase.leapfrog(current, model, target, tuning)
            log_ratio = phase.log_ratio_from(start, target)
            probability = acceptance_probability(log_ratio)
            jumps = jnp.where(probability > 0, probability * jnp.sum(displacement**2, axis=0), 0)
            first = jnp.where(index == 0, log_ratio, flight.first_log_ratio)
            trajectory = flight.trajectory.record(index, jnp.mean(jumps))
            return _Flight(phase, displacement, log_ratio, first, trajectory, flight.cost + cost)

        # All chains share one random length: none waits for another, and none stays in resonance.
        share = stage.shared_uniform(key, skip=momentum.size + uniforms.size)
        random_length = jnp.ceil(share * tuning.trajectory.length).astype(jnp.int32)
        length = self.limit if self.fixed_length else random_length
        zero = jnp.zeros(shape[-1])
        flight = _Flight(start, jnp.zeros(shape), zero, zero, tuning.trajectory, Counts.zero())
        flight = jax.lax.fori_loop(0, length, leapfrog, flight)

        # Whole trajectories are also rejected at walls, which no step size would cure.
        tuning = self.adapt(chains, flight.first_log_ratio, goal=0.9)
        tuning = replace(tuning, trajectory=flight.trajectory)
        proposal = flight.phase.particles
        return chains.metropolis(proposal, flight.log_ratio, uniforms, tuning, flight.cost)
