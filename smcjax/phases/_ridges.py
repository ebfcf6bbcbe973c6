"""Climb from the posterior's own draws, up any thin ridge that leaves a known mode.

A chain that meets such a ridge takes it for a wall. Quasi-Newton steps learn its direction.

Reference: Nocedal and Wright, "Numerical optimization", section 6.1.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from jax import Array

from .._backend import cholesky, finite, precision, select, squared_norms, top_k, while_loop, xp
from .._core import Particles
from .._models import FlatModel
from ._climbing import heights_of
from ._path import GuidedTarget, log_importance_of
from ._places import Place, place_at

_MOST_STEPS = 60
_LONGEST, _SHRINKAGE = 5.0, 0.25  # of a step, the first in standard deviations
_FLAT = 1e-7  # the square of a gradient, in the same units
_ROUNDINGS = 8


class _Climb(NamedTuple):
    """Each has a column. Slopes and steps are in the units of its component of the reference."""

    place: Place
    slope: Array
    inverse: Array  # of the curvature, as the steps so far have shown it
    share: Array  # of Newton's step, to be tried next


def summits(
    model: FlatModel, target: GuidedTarget, particles: Particles, count: int
) -> tuple[Particles, Array, Array]:
    """The tops above the heaviest draws, a guess at the log mass of each, and the cost."""
    reference, whole, dimension = target.reference, model.shards.whole, model.dimension
    starts = whole(particles.take(top_k(whole(log_importance_of(particles)), count)[1]))
    starts, maps = replace(starts, memory=None), reference.chart.maps(model, starts.discrete)
    coordinates = maps.straighten(starts.position)[0]
    labels = xp.argmax(reference.log_terms_at(coordinates, starts.discrete), axis=0)
    local = reference.local(labels)

    def reached(coordinates: Array) -> tuple[Place, Array]:
        # Without the chart's volume, which would move the tops.
        place = whole(place_at(model, maps, target.box, whole(coordinates), starts)[0])
        scores = maps.bend(coordinates).scores(place.particles.gradient(1, 1), 0.0)
        return place, local.whiten_gradient(scores)

    def advance(carry: tuple[Array, _Climb]) -> tuple[Array, _Climb]:
        old = carry[1]
        step = xp.sum(old.inverse * old.slope, axis=1)
        step = finite(step * old.share * xp.minimum(1, _LONGEST * squared_norms(step) ** -0.5))
        place, slope = reached(old.place.coordinates + local.colour(step))
        height, before = heights_of(place.particles), heights_of(old.place.particles)
        gains = height >= before - _ROUNDINGS * precision() * abs(before)
        inverse = _updated(old.inverse, step, old.slope - slope, gains)
        share = xp.where(gains, xp.minimum(old.share / _SHRINKAGE, 1), old.share * _SHRINKAGE)
        kept = select(gains, (place, slope), (old.place, old.slope))
        return carry[0] + 1, _Climb(*kept, inverse, share)

    def goes_on(carry: tuple[Array, _Climb]) -> Array:
        return (carry[0] < _MOST_STEPS) & xp.any(squared_norms(carry[1].slope) > _FLAT)

    unit = xp.broadcast_to(xp.eye(dimension)[..., None], (dimension, dimension, count))
    first = xp.int32(0), _Climb(*reached(coordinates), unit, xp.ones(count))
    steps, (top, _, inverse, _) = while_loop(goes_on, advance, first)
    widths = xp.diagonal(cholesky(xp.moveaxis(inverse, -1, 0)), axis1=1, axis2=2)
    log_volume = xp.sum(xp.log(math.sqrt(2 * math.pi) * widths), axis=1)
    log_volume = log_volume + reference.components.log_volume.ravel()[labels] + top.log_volume
    ends = replace(top.particles, memory=xp.zeros(count))
    return ends, heights_of(ends) + log_volume, (steps + 1) * count


def _updated(inverse: Array, step: Array, fall: Array, usable: Array) -> Array:
    """By the BFGS formula, if the slope fell along the step."""
    overlap, image = xp.sum(step * fall, axis=0), xp.sum(inverse * fall, axis=1)
    scaled = step / overlap
    new = inverse - scaled[:, None] * image - image[:, None] * scaled
    new = new + (overlap + xp.sum(fall * image, axis=0)) * scaled[:, None] * scaled
    return xp.where(usable & (overlap > 0) & xp.isfinite(new).all(axis=(0, 1)), new, inverse)
