"""How far a path steps: by the effective sample size, or by a schedule."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend import check, is_traced, next_above, pytree, softmax, xp
from .._core import Population, average, centre, effective_sample_size, find_root

_TOLERANCE = 2e-5  # relative, in the step


@pytree
class Schedule:
    """Fixed powers that end at 1."""

    powers: Array | np.ndarray

    def after(self, power: Array) -> Array:
        """The next one."""
        powers = xp.asarray(self.powers, power.dtype)
        return xp.min(powers, where=powers > power, initial=1)


def check_pace(
    ess_fraction: float | None, schedule: Sequence[float] | Array | None, final: Any = 1.0
) -> Schedule | float | Array:
    """The schedule, scaled to end at 1, or else the fraction of the ESS that a step keeps."""
    if schedule is None:
        return check.fraction("ess_fraction", 0.5 if ess_fraction is None else ess_fraction)
    if ess_fraction is not None:
        raise ValueError("A schedule leaves ess_fraction nothing to choose; pass only one of them.")
    traced = any(map(is_traced, jax.tree.leaves((schedule, final))))
    powers = xp.asarray(schedule, float) if traced else np.array(schedule, float)
    if powers.ndim != 1 or not powers.size:
        raise ValueError(f"schedule has shape {powers.shape}; pass a vector of temperatures.")
    if not traced:
        if not (powers[0] >= 0 and np.all(np.diff(powers) > 0)):
            raise ValueError("schedule must increase strictly, from 0 or above.")
        if not np.isclose(powers[-1], final, rtol=1e-6, atol=0):
            raise ValueError(
                f"schedule ends at {powers[-1]:g}; end it at {final:g}, the final temperature."
            )
    return Schedule(powers / (final if traced else powers[-1]))


def next_power(power: Array, population: Population, ess_fraction: float | Array) -> Array:
    """The power of the likelihood, at most 1, that keeps `ess_fraction` of the ESS."""
    log_likelihood = population.particles.log_likelihood
    return stepped(power, ess_step(population.log_weights, log_likelihood, ess_fraction, 1 - power))


def stepped(power: Array, step: Array) -> Array:
    """power + step, at most 1. A step below the rounding of the power still moves it."""
    following = xp.maximum(power + step, next_above(power))
    return xp.where(step >= 1 - power, 1, xp.minimum(following, 1))


def ess_step(
    log_weights: Array, log_likelihood: Array, ess_fraction: float | Array, limit: Array
) -> Array:
    """The step in temperature, at most `limit`, that keeps `ess_fraction` of the ESS.

    The search is over log(step), so its error is relative.
    """
    weights, centred = among_survivors(log_weights, log_likelihood)
    spread = -average(weights, centred)

    def excess(log_step: Array) -> Array:
        return excess_loss(weights, xp.exp(log_step) * centred, ess_fraction)

    smallest = xp.log(xp.full_like(limit, 2 * xp.finfo(limit.dtype).tiny))
    largest = xp.log(limit)
    log_step = find_root(excess, smallest, largest, -xp.log(spread), _TOLERANCE)
    return xp.where(log_step >= largest - 2 * _TOLERANCE, limit, xp.exp(log_step))


def among_survivors(log_weights: Array, log_increments: Array) -> tuple[Array, Array]:
    """Weights and centred increments of the live particles. No step could keep the others' ESS."""
    centred, _ = centre(log_weights, log_increments)
    alive = centred > -xp.inf
    return softmax(xp.where(alive, log_weights, -xp.inf)), xp.where(alive, centred, 0)


def excess_loss(weights: Array, log_increments: Array, ess_fraction: float | Array) -> Array:
    """Positive if increments G keep less than `ess_fraction` of the ESS, and negative if more.

    The fraction kept is E[G]^2 / E[G^2] under the weights: the ordinary ESS over N when these are
    equal. For a Gaussian log-likelihood the result is a line of slope 2 in log(step).
    """
    increments = xp.exp(log_increments)
    mean = average(weights, increments)
    relative_variance = average(weights, (increments / mean - 1) ** 2)
    return xp.log(xp.log1p(relative_variance) / -xp.log(ess_fraction))


def ess_holds(population: Population, ess_fraction: float | Array) -> Array:
    """Whether the ESS is still this fraction of the population."""
    return effective_sample_size(population.weights) >= ess_fraction * population.size
