"""Hamiltonian dynamics whose error goes into the weights, where HMC would accept or reject."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import normal_quantile, pytree, random_uniforms, static
from .._core import Particles, weighted_mean
from .._models import Counts, Layout
from ._local import LocalKernel, Phase, Tuning
from ._protocol import Chains, Stage, acceptance_probability
from ._transport import WeightedChains

_DIVERGENCE = 20.0  # a rise in energy; zeroing such weights loses at most exp(-20) of the mass
_RUNAWAY = 1000.0  # a squared momentum, in each dimension, that no stable trajectory reaches
_ERROR_GOAL = 0.05  # the mean squared log weight of a trajectory
_ERROR_LIMIT = 4 * _ERROR_GOAL
_MAX_ATTEMPTS = 12
_MIN_RESCALING, _MAX_RESCALING = 0.25, 1.5
_MAX_STEP_SIZE = 1.0
_TIME = math.pi / 2  # in which a standard normal forgets its position
_JITTER = 0.25  # of that time, either way


@pytree
class _MovingChains(WeightedChains):
    momentum: Array
    countdown: Array  # leapfrog steps to the next refreshment
    diverged: Array

    @property
    def num_divergences(self) -> Array:
        return self.diverged


class _Attempt(NamedTuple):
    """A trajectory of every chain."""

    end: Phase
    log_ratio: Array
    walled: Array
    error: Array
    tuning: Tuning
    cost: Counts
    number: Array


@pytree
class Unadjusted(LocalKernel):
    """A step refreshes the momentum and follows a trajectory, or takes one leapfrog step of it.

    The backward kernel is the inverse map, so the weight is the exponential of the energy lost.
    """

    persistence: float | Array
    limit: int = static()  # of leapfrog steps between refreshments
    fixed_length: bool = static()
    single_steps: bool = static()

    needs_gradient = True
    reversible = False

    def chain_length(self, layout: Layout) -> int:
        return 25 * round(layout.size ** (1 / 4))

    def gaussian_step_size(self, dimension: int) -> float:
        return min((16 * _ERROR_GOAL / dimension) ** (1 / 4), _MAX_STEP_SIZE)

    def begin(self, particles: Particles, tuning: Tuning, stage: Stage) -> Chains:
        zeros = map(jnp.zeros_like, (particles.log_prior, particles.position))
        return _MovingChains.start(particles, tuning, *zeros, jnp.int32(0), jnp.int32(0))

    def step(self, key: Array, chains: _MovingChains, stage: Stage) -> Chains:
        current, model, target = chains.particles, stage.model, stage.target
        alive = (chains.log_weights > -jnp.inf) & (target.log_density(current) > -jnp.inf)
        jitter = stage.shared_uniform(key, skip=current.position.size)
        start = Phase.at(current, self._refreshed(key, chains), target, chains.tuning)

        def attempt(tuning: Tuning, spent: Counts, number: Array) -> _Attempt:
            def leapfrog(_: Array, carry: tuple[Phase, Counts]) -> tuple[Phase, Counts]:
                phase, cost = carry[0].leapfrog(current, model, target, tuning)
                return phase, carry[1] + cost

            length = 1 if self.single_steps else self._length(tuning, jitter)
            end, cost = jax.lax.fori_loop(0, length, leapfrog, (start, spent))
            log_ratio = end.log_ratio_from(start, target)
            calm = jnp.mean(end.momentum**2, axis=0) < _RUNAWAY
            walled = calm & (target.log_density(end.particles) == -jnp.inf)
            squares = jnp.where(walled, 0, jnp.fmin(log_ratio**2, _DIVERGENCE**2))
            # Short trajectories must be more exact, since it takes more of them to mix.
            error = weighted_mean(alive, squares) / jnp.minimum(length * tuning.step_size, 1) ** 2
            return _Attempt(end, log_ratio, walled, error, tuning, cost, number + 1)

        def retry(last: _Attempt) -> _Attempt:
            return attempt(_rescaled(last, gain=1.0), last.cost, last.number)

        def too_rough(last: _Attempt) -> Array:
            return (last.number == 0) | (
                (last.error > _ERROR_LIMIT) & (last.number < _MAX_ATTEMPTS)
            )

        if self.step_size is not None or stage.frozen:
            done, tuning = attempt(chains.tuning, Counts.zero(), jnp.int32(0)), chains.tuning
        else:
            # A rejection wastes a step, but a rough step spoils the weights, so it is taken back.
            neutral = jnp.zeros(alive.size), ~alive, jnp.array(_ERROR_GOAL, float)
            untried = _Attempt(start, *neutral, chains.tuning, Counts.zero(), jnp.int32(0))
            done = jax.lax.while_loop(too_rough, retry, untried)
            tuning = _rescaled(done, self.gain(chains))

        # Turning back at a wall keeps the map one to one on the support. Zero weight would not.
        moves = alive & (done.log_ratio > -_DIVERGENCE)
        diverged = alive & ~moves & ~done.walled
        gained = jnp.where(moves, done.log_ratio, jnp.where(diverged, -jnp.inf, 0))
        countdown = jnp.where(chains.countdown > 0, chains.countdown, self._length(tuning, jitter))
        chains = replace(
            chains,
            log_weights=chains.log_weights + gained,
            momentum=jnp.where(moves, done.end.momentum, -start.momentum),
            countdown=countdown - 1 if self.single_steps else chains.countdown,
            diverged=chains.diverged + jnp.sum(diverged, dtype=jnp.int32),
        )
        acceptance = jnp.mean(acceptance_probability(done.log_ratio))
        particles = done.end.particles.where(moves, current)
        return chains.stepped(particles, acceptance, tuning, done.cost)

    def _refreshed(self, key: Array, chains: _MovingChains) -> Array:
        """An autoregression that keeps the momentum standard normal, if a trajectory has ended."""

        def refresh() -> Array:
            kept = jnp.where(chains.num_steps == 0, 0, self.persistence)
            noise = normal_quantile(random_uniforms(key, chains.momentum.shape))
            return kept * chains.momentum + jnp.sqrt(1 - kept**2) * noise

        if not self.single_steps:
            return refresh()
        return jax.lax.cond(chains.countdown > 0, lambda: chains.momentum, refresh)

    def _length(self, tuning: Tuning, uniform: Array) -> Array | int:
        if self.fixed_length:
            return self.limit
        time = _TIME * (1 + _JITTER * (2 * uniform - 1))
        return jnp.clip(jnp.round(time / tuning.step_size), 1, self.limit).astype(jnp.int32)


def _rescaled(attempt: _Attempt, gain: Array | float) -> Tuning:
    """Steer the error toward its goal. It grows as the fourth power of the step size."""
    factor = jnp.nan_to_num(_ERROR_GOAL / attempt.error, nan=1.0) ** (1 / 4)
    step_size = attempt.tuning.step_size * jnp.clip(factor, _MIN_RESCALING, _MAX_RESCALING) ** gain
    return replace(attempt.tuning, step_size=jnp.minimum(step_size, _MAX_STEP_SIZE))
