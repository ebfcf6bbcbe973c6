"""Choose the filter for a model's parameters by its noise, over the whole posterior.

A chain keeps out of a region where the filter is noisy, since its estimates there are mostly far
too low. The noise is therefore measured beyond a first sample of the posterior, as well as in it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, as_threefry, chunked_map, is_eager
from .._core import Flag, Point, flags_of
from .._models import entry_point, layout_of
from ._effort import seconds_per_particle
from ._feynman_kac import Filtering
from ._parameters import FilterChoice, FilterLikelihood
from ._series import at
from ._twisting import can_twist, sole_peak

T = TypeVar("T")

_WANTED_NOISE, GREATEST_NOISE = 3.0, 10.0  # variances of the log-likelihood
_TWISTED = FilterChoice(16, twisted=True)
_MOST_GROWTH = 8  # at one try
_MOST_SECONDS, _MOST_PARTICLES = 0.02, 2**13  # for one filter
NUM_PROBES, _NUM_CLIMBS, _WIDENING, _QUANTILE = 256, 8, 2.0, 0.9
_DEPTH = 3.0  # below the typical log posterior, within which a point matters


class Trial(NamedTuple):
    """How a filter did in and beside the posterior."""

    noise: Array
    met_nan: Array

    @property
    def flags(self) -> Array:
        return flags_of((self.noise > GREATEST_NOISE, Flag.NOISY_LIKELIHOOD))


def chosen_filter(
    key: Array,
    joint: FilterLikelihood,
    sampled: Callable[[FilterChoice], tuple[T, Point]],
    count: Array | None = None,
    seconds: float = _MOST_SECONDS,
) -> tuple[T, FilterChoice, Trial]:
    """Sample with better filters until one is quiet. It gives that sample, filter and trial.

    `sampled` gives `NUM_PROBES` draws of the posterior too. Under `jit`, or if the user named the
    particles, the model's own filter is the only one. With a `count` of observations, the
    filter takes them in one by one, and so may be guided but not twisted.
    """
    plain, is_free = joint.settings, joint.open_to_choice and is_eager((key, joint))
    may_twist = is_free and can_twist(*_example(joint))
    choice = _TWISTED if may_twist and count is None else plain
    while True:
        sample, draws = sampled(choice)
        points = _widened(draws)
        trial = _tried(key, joint.using(choice), points, count)
        if not is_free or not is_eager(trial):
            return sample, choice, trial
        guided = replace(choice, guided=count is not None)
        if (choice.twisted or choice.guided) and not _has_sole_peaks(key, joint, points):
            choice, may_twist = plain, False
        elif not trial.noise > _WANTED_NOISE:
            return sample, choice, trial
        elif (
            may_twist
            and guided != choice
            and _tried(key, joint.using(guided), points, count).noise < trial.noise / 2
        ):
            choice = guided
        elif (larger := _larger(joint, choice, float(trial.noise), seconds)) != choice:
            choice = larger
        else:
            return sample, choice, trial


def _example(joint: FilterLikelihood) -> tuple[Filtering, PyTree]:
    value = joint.constrain(joint.draw(jax.random.key(0))[0])
    return joint.process_at(value), joint.steps


def _larger(
    joint: FilterLikelihood, choice: FilterChoice, noise: float, seconds: float
) -> FilterChoice:
    affordable = seconds / seconds_per_particle(*_example(joint)) / choice.num_particles
    affordable = min(affordable, _MOST_PARTICLES / choice.num_particles)
    growth = min(2 * noise / _WANTED_NOISE, _MOST_GROWTH, max(affordable, 1))
    return replace(choice, num_particles=choice.num_particles * 2 ** int(math.log2(growth)))


@jax.jit
def _widened(points: Point) -> Point:
    """Every other one is moved away from their mean."""
    centre = jnp.mean(points.position, axis=1, keepdims=True)
    widening = jnp.resize(jnp.array([1, _WIDENING]), (NUM_PROBES,))
    return points._replace(position=centre + widening * (points.position - centre))


@entry_point(derivative=None)
def _tried(key: Array, joint: FilterLikelihood, points: Point, count: Array | None) -> Trial:
    """The noise is a high quantile of the variance, among points that it could let matter."""

    def measured(own: tuple[Array, Point]) -> tuple[Array, Array, Array]:
        value, log_prior = joint.with_log_prior(layout_of(joint).unflatten(own[1]))
        cloud = joint.with_families().cloud_after(own[0], value, count)
        return log_prior + cloud.log_likelihood + cloud.variance / 2, cloud.variance, cloud.num_nans

    inputs = jax.random.split(as_threefry(key), NUM_PROBES), points
    heights, variances, nans = chunked_map(
        measured, inputs, joint.filters_at_once, in_axis=-1, out_axis=0
    )
    matters = heights > jnp.nanmedian(heights[::2]) - _DEPTH
    return Trial(jnp.nanquantile(jnp.where(matters, variances, jnp.nan), _QUANTILE), nans.any())


@entry_point()
def _has_sole_peaks(key: Array, joint: FilterLikelihood, points: Point) -> Array:
    def is_sole(key: Array, point: Point) -> Array:
        value = joint.latent(layout_of(joint).unflatten(point))[0]
        return sole_peak(key, joint.process_at(value), joint.steps)[1]

    some = at(points, (..., slice(None, None, NUM_PROBES // _NUM_CLIMBS + 1)))
    return jax.vmap(is_sole, (0, -1))(jax.random.split(key, _NUM_CLIMBS), some).all()
