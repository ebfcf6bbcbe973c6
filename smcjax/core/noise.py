"""The bulk random draw of one Markov step."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def normals_and_uniforms(
    key: Array, shape: tuple[int, ...], num_uniforms: int
) -> tuple[Array, Array]:
    """Draw standard normals of the given shape, and independent uniforms on (0, 1)."""
    size = math.prod(shape)
    if jnp.result_type(float) != jnp.float32 or jax.random.key_impl(key) != "threefry2x32":
        normal_key, uniform_key = jax.random.split(key)
        tiny = jnp.finfo(jnp.result_type(float)).tiny
        uniforms = jax.random.uniform(uniform_key, (num_uniforms,), minval=tiny)
        return jax.random.normal(normal_key, shape), uniforms
    words = jax.random.key_data(key)
    counters = jnp.arange(size, dtype=jnp.uint32).reshape(shape)
    centred = 2 * _open_unit(threefry(words, counters)) - 1
    uniforms = _open_unit(threefry(words, size + jnp.arange(num_uniforms, dtype=jnp.uint32)))
    return math.sqrt(2) * jax.lax.erf_inv(centred), uniforms


def threefry(words: Array, counters: Array) -> Array:
    """The bits that `jax.random.bits` gives at these counters, for the key with these two words.

    This is Threefry-2x32 with 20 rounds. JAX compiles its own to a loop on CPUs, which passes
    over memory in every round; written out, the rounds fuse with whatever uses the bits.
    """
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    left, right = schedule[0], counters + schedule[1]
    for block in range(5):
        for rotation in _ROTATIONS[block % 2]:
            left = left + right
            right = left ^ ((right << rotation) | (right >> (32 - rotation)))
        left = left + schedule[(block + 1) % 3]
        right = right + schedule[(block + 2) % 3] + np.uint32(block + 1)
    return left ^ right


def _open_unit(bits: Array) -> Array:
    """Midpoints of 2^23 equal cells: exactly symmetric about a half, and never 0 or 1."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23
