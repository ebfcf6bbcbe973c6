"""The geometric path, prior x likelihood^temperature."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_fraction, is_traced
from smcjax.core.population import Particles, Population
from smcjax.core.pytree import pytree
from smcjax.core.roots import find_root
from smcjax.core.weights import centre, weighted_mean
from smcjax.paths._protocol import Path

_TOLERANCE = 2e-5  # relative, in the step


def tempering(
    ess_fraction: float | None = None, *, schedule: Sequence[float] | Array | None = None
) -> Path:
    """Raise the likelihood to a power, the temperature, that goes from 0 to 1.

    Args:
        ess_fraction: Each step is the one that keeps this fraction of the effective sample size,
            among the particles whose likelihood is not zero. The default is 0.5.
        schedule: Fixed temperatures instead: increasing, and ending at 1. A leading 0 is allowed.

    Reference: Dai, Heng, Jacob and Whiteley, "An invitation to sequential Monte Carlo samplers".
    """
    if schedule is None:
        fraction = 0.5 if ess_fraction is None else ess_fraction
        return AdaptiveTempering(check_fraction("ess_fraction", fraction))
    if ess_fraction is not None:
        raise ValueError("A schedule leaves ess_fraction nothing to choose; pass only one of them.")
    return ScheduledTempering(_check_schedule(schedule))


@pytree
class Tempered:
    """The target at one temperature. Kernels only meet temperatures above zero."""

    temperature: Array

    def log_density(self, particles: Particles) -> Array:
        return particles.log_prior + self.temperature * particles.log_likelihood

    def gradient(self, particles: Particles) -> Array:
        assert particles.prior_gradient is not None
        assert particles.likelihood_gradient is not None
        return particles.prior_gradient + self.temperature * particles.likelihood_gradient


class _Tempering:
    def start(self) -> Tempered:
        return Tempered(jnp.zeros(()))

    def advance(self, target: Tempered, population: Population) -> tuple[Tempered, Array]:
        temperature = self.after(target.temperature, population)
        step = temperature - target.temperature
        return Tempered(temperature), step * population.particles.log_likelihood

    def finished(self, target: Tempered) -> Array:
        return target.temperature >= 1

    def after(self, temperature: Array, population: Population) -> Array:
        raise NotImplementedError


@pytree
class AdaptiveTempering(_Tempering):
    ess_fraction: float | Array

    def after(self, temperature: Array, population: Population) -> Array:
        log_likelihood = population.particles.log_likelihood
        step = ess_step(population.log_weights, log_likelihood, self.ess_fraction, 1 - temperature)
        # A step below the rounding of the temperature must still move it.
        following = jnp.maximum(temperature + step, jnp.nextafter(temperature, 1))
        return jnp.where(step >= 1 - temperature, 1, jnp.minimum(following, 1))


@pytree
class ScheduledTempering(_Tempering):
    schedule: Array | np.ndarray

    def after(self, temperature: Array, population: Population) -> Array:
        schedule = jnp.asarray(self.schedule, temperature.dtype)
        return jnp.min(schedule, where=schedule > temperature, initial=1)


def ess_step(
    log_weights: Array, log_likelihood: Array, ess_fraction: float | Array, limit: Array
) -> Array:
    """The step in temperature, at most `limit`, that keeps `ess_fraction` of the ESS.

    With increments G = L^step, the fraction kept is E[G]^2 / E[G^2] under the present weights:
    the ordinary ESS over N when these are equal. Particles of zero likelihood are left out,
    since every step loses them. The search is over log(step), so its error is relative.
    """
    centred, _ = centre(log_weights, log_likelihood)
    alive = centred > -jnp.inf
    weights = jax.nn.softmax(jnp.where(alive, log_weights, -jnp.inf))
    centred = jnp.where(alive, centred, 0)
    spread = -weighted_mean(weights, centred)

    def excess_loss(log_step: Array) -> Array:
        increments = jnp.exp(jnp.exp(log_step) * centred)
        mean = weighted_mean(weights, increments)
        relative_variance = weighted_mean(weights, (increments / mean - 1) ** 2)
        # On these scales a Gaussian log-likelihood gives a straight line, which suits Newton.
        return jnp.log(jnp.log1p(relative_variance) / -jnp.log(ess_fraction))

    smallest = jnp.log(jnp.full_like(limit, 2 * jnp.finfo(limit.dtype).tiny))
    largest = jnp.log(limit)
    log_step = find_root(excess_loss, smallest, largest, -jnp.log(spread), _TOLERANCE)
    return jnp.where(log_step >= largest - 2 * _TOLERANCE, limit, jnp.exp(log_step))


def _check_schedule(schedule: Any) -> Array | np.ndarray:
    traced = any(map(is_traced, jax.tree.leaves(schedule)))
    schedule = jnp.asarray(schedule, float) if traced else np.array(schedule, float)
    if schedule.ndim != 1 or not schedule.size:
        raise ValueError(f"schedule has shape {schedule.shape}; pass a vector of temperatures.")
    if not traced:
        if not (schedule[0] >= 0 and np.all(np.diff(schedule) > 0)):
            raise ValueError("schedule must increase strictly, from 0 or above.")
        if not np.isclose(schedule[-1], 1, rtol=0, atol=1e-6):
            raise ValueError(f"schedule ends at {schedule[-1]:g}; end it at 1, the posterior.")
        schedule[-1] = 1
    return schedule
