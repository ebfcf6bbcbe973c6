"""Keys for users' samplers, which give JAX's own draws at a fraction of its cost on a CPU."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl

from smcjax.core.noise import threefry_pair, words_of
from smcjax.core.platform import computed_once, on_cpu

T = TypeVar("T")

_STRIDES = np.array([0x9E3779B9, 0x85EBCA6B], np.uint32)  # odd, so neither word repeats


def call_with_key(function: Callable[..., T], key: Array, *args: Any) -> T:
    """`function(key, *args)`, with the key's generator written out so that XLA can fuse it."""
    if _fuses(key):
        try:
            return function(jax.random.wrap_key_data(jax.random.key_data(key), impl=_FUSED), *args)
        except (NotImplementedError, TypeError):  # `jax.random.poisson` takes only JAX's own keys
            pass
    return function(key, *args)


def split(key: Array, count: int = 2) -> Array:
    """`jax.random.split`, without its loop."""
    return folded(key, _counters((count,))) if _fuses(key) else jax.random.split(key, count)


def as_threefry(key: Array) -> Array:
    """A key of JAX's default kind, which `folded` and `lane_keys` take."""
    return jax.random.wrap_key_data(words_of(key), impl="threefry2x32")


def folded(key: Array, index: Array) -> Array:
    """`jax.random.fold_in`, without its loop."""
    return jax.random.wrap_key_data(_fold_in(jax.random.key_data(key), index), impl="threefry2x32")


def lane_keys(key: Array, count: int) -> Array:
    """A key for each of many particles, at no cost, from a key that is itself a hash.

    Threefry gives independent streams for any distinct keys, so these need not be hashed again.
    They differ in both words, for a user who seeds another generator with one.
    """
    steps = jnp.arange(1, count + 1, dtype=jnp.uint32)[:, None] * _STRIDES
    return jax.random.wrap_key_data(jax.random.key_data(key) + steps, impl="threefry2x32")


def _fuses(key: Array) -> bool:
    same_bits = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value
    return same_bits and on_cpu()


def _fold_in(words: Array, data: Any) -> Array:
    # Stacking the two words would compile the hash twice.
    left, right = threefry_pair(words, jnp.asarray(data, jnp.uint32)[..., None])
    return computed_once(jnp.where(np.array([True, False]), left, right))


def _counters(shape: Any) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _random_bits(words: Array, width: int, shape: Any) -> Array:
    left, right = threefry_pair(words, _counters(shape))
    if width == 64:
        return (left.astype(jnp.uint64) << 32) | right.astype(jnp.uint64)
    return (left ^ right).astype(f"uint{width}")


_FUSED: Any = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda words, shape: _fold_in(words, _counters(shape)),
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="fused_threefry2x32",
    tag="fused",
)
