"""Keys for users' samplers, which give JAX's own draws at a fraction of its cost on a CPU."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.random import define_prng_impl

from smcjax.core.noise import threefry_pair

T = TypeVar("T")


def call_with_key(function: Callable[..., T], key: Array, *args: Any) -> T:
    """`function(key, *args)`, with the key's generator written out so that XLA can fuse it."""
    same_bits = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value
    if same_bits and jax.default_backend() == "cpu":
        try:
            return function(jax.random.wrap_key_data(jax.random.key_data(key), impl=_FUSED), *args)
        except (NotImplementedError, TypeError):  # `jax.random.poisson` takes only JAX's own keys
            pass
    return function(key, *args)


def _fold_in(words: Array, data: Any) -> Array:
    return jnp.stack(threefry_pair(words, jnp.asarray(data, jnp.uint32)), axis=-1)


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
