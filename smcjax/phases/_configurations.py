"""What finding does so that no configuration of a model's integers is lost."""

from dataclasses import replace

from jax import Array

from .._backend import random_uniforms, xp
from .._core import Particles
from .._models import FlatModel, ranges_of


def spread_evenly(key: Array, model: FlatModel, origins: Particles) -> Particles:
    """Every third scout takes listed values at random, however rare the prior makes them."""
    ranges, old = ranges_of(model.joint), origins.discrete
    if old is None or not ranges.listed.any():
        return origins
    offsets = random_uniforms(key, old.shape) * (ranges.listed * ranges.sizes)[:, None]
    values = (ranges.low[:, None] + xp.floor(offsets)).astype(old.dtype)
    chosen = xp.arange(old.shape[1]) % 3 == 0
    return replace(
        origins,
        discrete=xp.where(chosen & ranges.listed[:, None], values, old),
        log_likelihood=xp.where(chosen, -xp.inf, origins.log_likelihood),  # until it is evaluated
    )


def are_alike(model: FlatModel, integers: Array, others: Array) -> Array:
    """Whether they have the same listed values. The axes after the first broadcast."""
    listed = ranges_of(model.joint).listed
    return xp.all(integers[listed] == others[listed], axis=0)


def handicaps(model: FlatModel, ends: Particles, merits: Array) -> Array:
    """For each chain, what would make the best of its listed configuration the equal of any."""
    if ends.discrete is None:
        return xp.zeros_like(merits)
    alike = are_alike(model, ends.discrete[:, None], ends.discrete[..., None])
    best = xp.max(xp.where(alike, merits, -xp.inf), axis=1)
    return xp.where(best > -xp.inf, xp.max(merits) - best, 0)


def crossed(model: FlatModel, integers: Array, index: Array) -> Array:
    """Two children of each column and the one with this index, side by side.

    They share out the differences, so if the integers are independent they are together as probable
    as their parents.
    """
    seed = integers[:, index, None]
    whole = ranges_of(model.joint).tied[:, None]  # or a child would be impossible
    odd = whole | (xp.cumsum((integers != seed) & ~whole, axis=0) % 2 == 1)
    return xp.hstack([xp.where(odd, seed, integers), xp.where(odd, integers, seed)])
