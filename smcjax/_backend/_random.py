"""Random draws and keys with JAX's own bits, at a fraction of its cost on a CPU."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl

from ._arrays import either, erf_inv, with_stand_in, xp
from ._platform import computed_once, on_cpu
from ._pytree import PyTree

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_MAX_SOBOL_DIMENSION = 21_201
T = TypeVar("T")

_STRIDES = np.array([0x9E3779B9, 0x85EBCA6B], np.uint32)  # odd, so neither word repeats


_FEW = 4


def is_key(value: object) -> bool:
    """Whether it holds keys: JAX's, or NumPy's, which are records with the one field `words`."""
    if isinstance(value, jax.Array):
        return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return isinstance(value, np.ndarray | np.void) and value.dtype.names is not None


def numpy_key(key: Array) -> np.ndarray:
    """The same keys for NumPy."""
    return _from_words(np.asarray(jax.random.key_data(key)))


def jax_key(words: PyTree) -> Array:
    """The keys of JAX's that have these words, which may be those of NumPy's keys."""
    words = words["words"] if is_key(words) else words
    return jax.random.wrap_key_data(words, impl="rbg" if words.shape[-1] > 2 else "threefry2x32")


def _from_words(words: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(words).view([("words", np.uint32, words.shape[-1:])])[..., 0]


key_data = either(jax.random.key_data, lambda key: key["words"])
_threefry_key = either(jax_key, _from_words)


def normals_and_uniforms(
    key: Array, shape: tuple[int, ...], num_uniforms: int
) -> tuple[Array, Array]:
    """Draw standard normals of the given shape, and independent uniforms on (0, 1)."""
    normals = normal_quantile(random_uniforms(key, shape))
    return normals, random_uniforms(key, (num_uniforms,), skip=math.prod(shape))


def _uniforms_in_numpy(key: Array, shape: tuple[int, ...], skip: int = 0) -> Array:
    """Other numbers of the same law, since NumPy's own generator is twenty times as fast there."""
    size, generator = math.prod(shape), np.random.PCG64([*key["words"].tolist(), skip])
    bits = generator.random_raw(-(-size // 2)).view(np.uint32)
    return open_unit(xp.reshape(bits[:size], shape))


@with_stand_in(_uniforms_in_numpy)
def random_uniforms(key: Array, shape: tuple[int, ...], skip: int = 0) -> Array:
    """Draw uniforms on (0, 1), independent of the first `skip` that this key gives."""
    counters = np.uint32(skip) + _counters(shape)
    return computed_once(open_unit(threefry(words_of(key), counters)))


@with_stand_in(_uniforms_in_numpy)
def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.uniform`."""
    return computed_once(call_with_key(jax.random.uniform, key, shape))


def keys_at(key: Array, indices: Array | int) -> Array:
    """An independent key for each index, as from `jax.random.fold_in` but without its loop."""
    # Counting down from the top keeps clear of the counters that `random_uniforms` takes.
    counters = ~(2 * xp.asarray(indices, xp.uint32)[..., None] + _counters((2,)))
    return _threefry_key(computed_once(threefry(words_of(key), counters)))


def words_of(key: Array) -> Array:
    """The two words of a Threefry key. Those of a longer key are hashed down to two."""
    own = key_data(key)
    words = own[:2] if own.size > 1 else xp.pad(own, (0, 1))
    for index in range(2, own.size):
        words = xp.stack(threefry_pair(words, own[index]))
    return words


def sobol_uniforms(key: Array, shape: tuple[int, int]) -> Array:
    """Randomised quasi-Monte Carlo: a scrambled Sobol point in each column, digitally shifted.

    Each column is uniform on the cube, so averages are unbiased, and different keys give
    independent replicates. Counts that are powers of two are the most even.
    """
    dimension, count = shape
    if dimension > _MAX_SOBOL_DIMENSION:
        return random_uniforms(key, shape)
    bits = threefry(words_of(key), _counters((dimension, 1)))
    high, low = _sobol_tables(dimension, (count - 1).bit_length())
    points = (computed_once(bits) ^ high)[:, :, None] ^ low[:, None]
    return computed_once(open_unit(points)).reshape(dimension, -1)[:, :count]


def normal_quantile(uniforms: Array) -> Array:
    """Turn uniforms into standard normals."""
    return math.sqrt(2) * erf_inv(2 * uniforms - 1)


def nearly_normal(uniforms: Array) -> Array:
    """A rational stand-in for `normal_quantile`, where exact symmetry is all that is needed.

    It is a least-squares fit, within 0.01 of the normal in distribution, and needs no logarithm.
    """
    centred = 2 * uniforms - 1
    return centred * (1.331 - 1.051 * centred**2) / (1 - 0.905 * centred**2)


def threefry(words: Array, counters: Array) -> Array:
    """The bits that `jax.random.bits` gives at these counters, for the key with these two words."""
    left, right = threefry_pair(words, counters)
    return left ^ right


def _threefry_pair(words: Array, counters: Array) -> tuple[Array, Array]:
    """The two words of the key that `jax.random.fold_in` gives for each counter.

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
    return left, right


def _hashed_in_numpy(words: Array, counters: Array) -> tuple[np.ndarray, ...]:
    """NumPy is far quicker on a few single numbers than on an array of them."""
    flat = xp.ravel(counters)
    pairs = [_threefry_pair(words, x) for x in (flat if flat.size <= _FEW else [flat])]
    return tuple(np.hstack(x).reshape(np.shape(counters)) for x in zip(*pairs, strict=True))


threefry_pair = either(jax.jit(_threefry_pair), _hashed_in_numpy)


def open_unit(bits: Array) -> Array:
    """Midpoints of equal cells: exactly symmetric about a half, and never 0 or 1."""
    digits = 31 if jax.enable_x64.value else 23
    return (xp.asarray((bits >> (32 - digits)).astype(xp.int32), float) + 0.5) * 2.0**-digits


@functools.lru_cache(maxsize=16)
def _sobol_tables(dimension: int, num_digits: int) -> tuple[np.ndarray, np.ndarray]:
    """What the high and the low binary digits of a point's index add to it, modulo 2."""
    from scipy.stats import qmc  # slow to import, and needed only while tracing

    def point(index: int) -> np.ndarray:
        engine.reset()
        return ((engine.fast_forward(index) if index else engine).random()[0] * 2**32).astype("u4")

    def table(digits: range) -> np.ndarray:
        sums = np.zeros((dimension, 1), np.uint32)
        for digit in digits:
            # In SciPy's Gray-code order, point 2^k differs from the last by direction k.
            sums = np.hstack([sums, sums ^ (point(2**digit) ^ point(2**digit - 1))[:, None]])
        return sums

    engine = qmc.Sobol(dimension, seed=0)
    return table(range(num_digits // 2, num_digits)), table(range(num_digits // 2))


def call_with_key(function: Callable[..., T], key: Array, *args: PyTree) -> T:
    """`function(key, *args)`, with the key's generator written out so that XLA can fuse it."""
    if _fuses(key):
        try:
            return function(jax.random.wrap_key_data(jax.random.key_data(key), impl=_FUSED), *args)
        except (NotImplementedError, TypeError):  # `jax.random.poisson` takes only JAX's own keys
            pass
    return function(key, *args)


def _split_in_numpy(key: Array, count: int = 2) -> np.ndarray:
    """A longer key stays as long, so that a run's state keeps its type."""
    words = np.stack(threefry_pair(words_of(key), _counters((count,))), axis=-1)
    return _from_words(np.tile(words, key["words"].size // 2))


@with_stand_in(_split_in_numpy)
def split(key: Array, count: int = 2) -> Array:
    """`jax.random.split`, without its loop."""
    return folded(key, _counters((count,))) if _fuses(key) else jax.random.split(key, count)


def as_threefry(key: Array) -> Array:
    """A key of JAX's default kind, which `folded` takes."""
    return jax.random.wrap_key_data(words_of(key), impl="threefry2x32")


def folded(key: Array, index: Array) -> Array:
    """`jax.random.fold_in`, without its loop."""
    return jax.random.wrap_key_data(_fold_in(jax.random.key_data(key), index), impl="threefry2x32")


def lane_keys(key: Array, count: int) -> Array:
    """A key for each of many particles."""
    return key_beside(key, jnp.arange(1, count + 1))


def key_beside(key: Array, places: Array | int) -> Array:
    """An independent key for each positive place, at no cost, from a key that is itself a hash.

    Threefry gives independent streams for any distinct keys, so these need not be hashed again.
    They differ in every word, for a user who seeds another generator with one.
    """
    words = jax.random.key_data(key)
    steps = jnp.asarray(places, jnp.uint32)[..., None] * np.resize(_STRIDES, words.size)
    return jax.random.wrap_key_data(words + steps, impl=jax.random.key_impl(key))


def _fuses(key: Array) -> bool:
    same_bits = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value
    return same_bits and on_cpu()


def _fold_in(words: Array, data: Array | int) -> Array:
    # Stacking the two words would compile the hash twice.
    left, right = threefry_pair(words, jnp.asarray(data, jnp.uint32)[..., None])
    return computed_once(jnp.where(np.array([True, False]), left, right))


def _counters(shape: Sequence[int]) -> Array:
    return xp.arange(math.prod(shape), dtype=xp.uint32).reshape(shape)


def _random_bits(words: Array, width: int, shape: Sequence[int]) -> Array:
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
