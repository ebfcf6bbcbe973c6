"""Draw M ancestors from N weighted particles.

Every scheme is unbiased: particle i has M w_i offspring on average. Ancestors come back in
order, so that relatives stay neighbours.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..backend import UNSHARDED, Shards, call_with_key, computed_once, next_below


def invert_cdf(weights: Array, points: Array, shards: Shards = UNSHARDED) -> Array:
    """Find the particle that owns each point of [0, 1]. One of zero weight owns none."""
    if shards.count == 1:
        return search_cdf(cumulate(weights), points)
    # Each point finds its device by their total weights, and then its particle there.
    cdfs, masses = shards.each(lambda own: (cdf := cumulate(own), cdf[-1]), weights)
    masses = shards.whole(masses)
    ends = cumulate(masses)
    owners = jnp.minimum(search_cdf(ends, points), shards.count - 1)
    within = jnp.maximum(1 - (ends[owners] - points * ends[-1]) / masses[owners], 0)
    return owners * (weights.size // shards.count) + shards.ask(owners, within, cdfs, search_cdf)


def cumulate(weights: Array) -> Array:
    """Running sums that never fall, and are level at a zero weight."""
    # A parallel cumulative sum rounds each entry apart, so it could do either.
    return jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))


def search_cdf(cdf: Array, points: Array) -> Array:
    """`invert_cdf`, given the sums."""
    points = jnp.minimum(points * cdf[-1], next_below(cdf[-1]))
    return jnp.searchsorted(cdf, points, side="right").astype(jnp.int32)


def multinomial(key: Array, weights: Array, count: int, shards: Shards = UNSHARDED) -> Array:
    """Independent draws."""
    # Normalised sums of exponentials are sorted uniforms, without the cost of a sort.
    arrivals = jnp.cumsum(jax.random.exponential(key, (count + 1,), weights.dtype))
    return invert_cdf(weights, arrivals[:-1] / arrivals[-1], shards)


def stratified(key: Array, weights: Array, count: int, shards: Shards = UNSHARDED) -> Array:
    """One independent draw from each of `count` equal strata."""
    offsets = jax.random.uniform(key, (count,), weights.dtype)
    return invert_cdf(weights, (jnp.arange(count) + offsets) / count, shards)


def systematic(key: Array, weights: Array, count: int, shards: Shards = UNSHARDED) -> Array:
    """The same offset in each of `count` equal strata."""
    offset = computed_once(call_with_key(jax.random.uniform, key, (), weights.dtype))
    return invert_cdf(weights, (jnp.arange(count) + offset) / count, shards)


def residual(key: Array, weights: Array, count: int, shards: Shards = UNSHARDED) -> Array:
    """floor(M w_i) copies of each particle, and independent draws for the places left."""
    expected = count * weights / jnp.sum(weights)
    # A whole number that rounding left just short still counts as whole.
    copies = jnp.floor(expected * (1 + 4 * jnp.finfo(weights.dtype).eps)).astype(jnp.int32)
    remainders = jnp.maximum(expected - copies, 0)
    remainders = jnp.where(jnp.any(remainders > 0), remainders, weights)
    draws = invert_cdf(remainders, jax.random.uniform(key, (count,), weights.dtype), shards)
    places = jnp.arange(count, dtype=jnp.int32)
    copies = copies.at[draws].add((places >= jnp.sum(copies)).astype(jnp.int32))
    return jnp.searchsorted(jnp.cumsum(copies), places, side="right").astype(jnp.int32)


SCHEMES = {x.__name__: x for x in (multinomial, stratified, systematic, residual)}
