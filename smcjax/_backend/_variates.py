"""Exact binomial, Poisson and gamma draws, made for whole populations at once.

The samplers of JAX and NumPyro branch and loop for each draw, and under `vmap` every particle then
takes every branch. Here each attempt is straight-line arithmetic, which one loop repeats for all.
A draw depends only on its own key, and not on the batch that it is in.

References: Hormann, "The generation of binomial random variates"; Marsaglia and Tsang, "A simple
method for generating gamma variables".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._platform import computed_once, on_cpu
from ._pytree import PyTree
from ._random import normal_quantile, open_unit, threefry_pair, words_of

_SMALL_MEAN, _TERMS = 16, 52  # a count of smaller mean is less than this but once in 10^12
_MAX_ATTEMPTS = 64  # of which each fails under a third of the time
_WAITING = -1  # what a failed attempt gives
_LARGE_BATCH, _EARLY, _GATHERED = 8192, 2, 12  # two attempts leave under a twelfth waiting

Attempt = Callable[[PyTree, Array], Array]  # from its inputs and its number


def binomial(key: Array, chance: Array, count: Array) -> Array:
    """As in NumPyro, a negative count or a chance that is NaN gives 0."""
    count = jnp.maximum(count, 0).astype(int)
    chance = jnp.where(jnp.isfinite(chance), jnp.clip(chance, 0, 1), 0).astype(float)
    draws = _binomials(*_streams(key, count, jnp.minimum(chance, 1 - chance)))
    return jnp.where(chance > 0.5, count - draws, draws)


def poisson(key: Array, rate: Array) -> Array:
    """As in JAX, a rate that is negative or NaN gives -1. A draw too large for its type is cut."""
    largest = 0.99 * jnp.iinfo(jnp.result_type(int)).max
    usable = jnp.where(rate >= 0, jnp.minimum(rate, largest), 0).astype(float)
    return jnp.where(rate >= 0, _poissons(*_streams(key, usable)), -1)


def gamma(key: Array, concentration: Array) -> Array:
    """A draw of unit scale for each concentration."""
    draws, log_factors = _boosted_gamma(key, concentration)
    return draws * jnp.exp(log_factors)


def log_gamma(key: Array, concentration: Array) -> Array:
    """Its logarithm, which does not underflow."""
    draws, log_factors = _boosted_gamma(key, concentration)
    return jnp.log(draws) + log_factors


def _boosted_gamma(key: Array, concentration: Array) -> tuple[Array, Array]:
    """Below 1, a draw for the concentration a is one for a + 1, times U^(1 / a)."""
    stream, own = _streams(key, concentration.astype(float))
    usable, boosted = (own >= 0) & (own < jnp.inf), own < 1
    draws = _gammas(stream, jnp.where(usable, own + boosted, 1))
    log_factors = jnp.where(boosted, jnp.log(stream.uniforms(_MAX_ATTEMPTS)[0]) / own, 0)
    return jnp.where(usable, draws, jnp.where(own > 0, own, jnp.nan)), log_factors


class _Stream(NamedTuple):
    """The random numbers of each draw."""

    first_word: Array
    second_word: Array
    place: Array

    def uniforms(self, attempt: Array | int) -> tuple[Array, Array]:
        counter = 2 * _MAX_ATTEMPTS * self.place + jnp.uint32(attempt)
        left, right = threefry_pair(self[:2], counter)
        return open_unit(left), open_unit(right)


def _streams(key: Array, *parameters: Array) -> tuple:
    shape = jnp.broadcast_shapes(*(x.shape for x in parameters))
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    arrays = [jnp.broadcast_to(x, shape) for x in (*words_of(key), index, *parameters)]
    return _Stream(*arrays[:3]), *arrays[3:]


def _elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Under `vmap` it takes larger arrays, so that its loops are not batched."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def widened(size: int, batched: list, *inputs: Array) -> tuple[Array, bool]:
        def stacked(x: Array, has_axis: bool) -> Array:
            return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

        return mapped(*jax.tree.map(stacked, list(inputs), batched)), True

    return mapped


def _until_accepted(attempt: Attempt, inputs: PyTree, draws: Array, numbers: range) -> Array:
    """Fill the places that are waiting, by the attempts of these numbers."""

    def goes_on(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < numbers.stop) & jnp.any(carry[1] == _WAITING)

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, draws = carry
        return number + 1, jnp.where(draws == _WAITING, attempt(inputs, number), draws)

    return jax.lax.while_loop(goes_on, again, (jnp.uint32(numbers.start), draws))[1]


def _by_rejection(attempt: Attempt, inputs: PyTree, draws: Array) -> Array:
    """The same draws. In a large batch, the few that need many attempts are gathered first."""
    if draws.size < _LARGE_BATCH or not on_cpu():
        return _until_accepted(attempt, inputs, draws, range(_MAX_ATTEMPTS))
    draws = _until_accepted(attempt, inputs, draws, range(_EARLY))
    inputs, count = jax.tree.map(jnp.ravel, inputs), draws.size // _GATHERED

    def finish_some(flat: Array) -> Array:
        (places,) = jnp.nonzero(flat == _WAITING, size=count, fill_value=flat.size)
        few, own = jax.tree.map(lambda x: x.at[places].get(mode="clip"), (inputs, flat))
        own = _until_accepted(attempt, few, own, range(_EARLY, _MAX_ATTEMPTS))
        return flat.at[places].set(jnp.maximum(own, 0), mode="drop")

    flat = jax.lax.while_loop(lambda x: jnp.any(x == _WAITING), finish_some, draws.ravel())
    return flat.reshape(draws.shape)


@_elementwise
def _binomials(stream: _Stream, count: Array, chance: Array) -> Array:
    mean, odds = count * chance, chance / (1 - chance)
    masses = jnp.exp(count * jnp.log1p(-chance)), (count + 1.0) * odds, odds
    return _counts(stream, masses, count, Hat.of(mean, chance, count - mean))


@_elementwise
def _poissons(stream: _Stream, rate: Array) -> Array:
    return _counts(stream, (jnp.exp(-rate), rate, 0.0), _TERMS, Hat.of(rate, 0.0, None))


def _counts(stream: _Stream, masses: tuple, most: Array | int, hat: "Hat") -> Array:
    def by_inversion(stream: _Stream, number: Array) -> Array:
        draws = _inverted(stream.uniforms(number)[0], *masses)
        return jnp.where(draws <= most, draws, _WAITING)  # rounding may leave a little over

    def by_hat(inputs: tuple[_Stream, Hat], number: Array) -> Array:
        uniform, other = inputs[0].uniforms(number)
        return inputs[1].attempt(computed_once(uniform), other)

    small = hat.mean < _SMALL_MEAN
    draws = jnp.where(small, _WAITING, 0).astype(int)
    draws = _until_accepted(by_inversion, stream, draws, range(_MAX_ATTEMPTS))
    return _by_rejection(by_hat, (stream, hat), jnp.where(small, draws, _WAITING))


def _inverted(uniform: Array, mass: Array, top: Array, less: Array | float) -> Array:
    """Walk up from 0, where the mass of k is that of k - 1 times (top / k - less)."""
    draws = jnp.zeros_like(uniform)
    top = jnp.where(uniform > 0, top, 0)  # or XLA would store every factor before the loop
    for k in range(1, _TERMS + 1):
        uniform -= mass
        draws += jnp.where(uniform > 0, 1.0, 0.0)
        mass *= top * (1 / k) - less
    return jnp.where(draws < _TERMS, draws, _WAITING).astype(int)


class Hat(NamedTuple):
    """Hormann's transformed rejection for a binomial, or in the limit for a Poisson.

    Counts are held as offsets from the mean's whole part, so that large ones lose no digits.
    """

    mean: Array
    rest: Array | None  # the mean number of failures, if there is one
    width: Array
    flare: Array
    log_height: Array

    @classmethod
    def of(cls, mean: Array, chance: Array | float, rest: Array | None) -> "Hat":
        spread = jnp.sqrt(mean * (1 - chance))
        width = 1.15 + 2.53 * spread
        hat = cls(mean, rest, width, -0.0873 + 0.0248 * width + 0.01 * chance, mean)
        log_mode = hat.log_mass(jnp.floor(mean - jnp.floor(mean) + chance))
        return hat._replace(log_height=jnp.log((2.83 + 5.1 / width) * spread) + log_mode)

    def log_mass(self, offset: Array) -> Array:
        """Up to a constant. A binomial is two Poisson counts, given their sum."""
        gap = offset - (self.mean - jnp.floor(self.mean))
        own = _log_poisson(self.mean, gap)
        return own if self.rest is None else own + _log_poisson(self.rest, -gap)

    def proposal(self, uniform: Array) -> tuple[Array, Array]:
        """An offset, and the log of the probability with which to accept it."""
        centred, whole = uniform - 0.5, jnp.floor(self.mean)
        nearness = 1 / (0.5 - abs(centred))
        jump = (2 * self.flare * nearness + self.width) * centred
        offset = jnp.floor(jump + (self.mean - whole) + 0.5)
        slope = self.flare * nearness**2 + self.width
        return offset, self.log_mass(offset) + jnp.log(slope) - self.log_height

    def attempt(self, uniform: Array, other: Array) -> Array:
        offset, log_chance = self.proposal(uniform)
        draws = jnp.floor(self.mean).astype(int) + offset.astype(int)
        return jnp.where(other < jnp.exp(log_chance), draws, _WAITING)


def _log_poisson(mean: Array, gap: Array) -> Array:
    """Of the count mean + gap, up to a constant, by Stirling's series with nothing to cancel."""
    shifted = mean + gap + 1
    ratio = (gap + 1) / (shifted + mean)
    direct = jnp.log(shifted / mean) / 2 - ratio  # atanh(ratio) - ratio
    series = ratio**3 * _polynomial(ratio**2, [1 / k for k in (3, 5, 7, 9, 11)])
    excess = jnp.where(abs(ratio) < _series_limit(), series, direct)
    inverse = 1 / shifted
    stirling = inverse * _polynomial(inverse**2, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680])
    return jnp.where(shifted > 0.5, -gap * ratio - (2 * shifted - 1) * excess - stirling, -jnp.inf)


@_elementwise
def _gammas(stream: _Stream, concentration: Array) -> Array:
    centre = concentration - 1 / 3
    inputs = stream, centre, jax.lax.rsqrt(9 * centre)

    def attempt(inputs: tuple[_Stream, Array, Array], number: Array) -> Array:
        (uniform, other), centre, scale = inputs[0].uniforms(number), *inputs[1:]
        step = scale * normal_quantile(uniform)
        direct = jnp.log1p(step) - step * _polynomial(step, [1, -1 / 2, 1 / 3])
        series = step**4 * _polynomial(step, [(-1) ** (k + 1) / k for k in range(4, 12)])
        log_chance = 3 * centre * jnp.where(abs(step) < _series_limit() / 2, series, direct)
        return jnp.where(other < jnp.exp(log_chance), centre * (1 + step) ** 3, _WAITING)

    return _until_accepted(attempt, inputs, jnp.full_like(centre, _WAITING), range(_MAX_ATTEMPTS))


def _series_limit() -> float:
    """Below it a short series is exact but for rounding, and the direct form would cancel."""
    return 0.25 if jnp.result_type(float) == jnp.float32 else 0.04


def _polynomial(x: Array, coefficients: list[float]) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return total
