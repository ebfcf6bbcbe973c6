"""The spacing and the range of real numbers. A TPU has no `nextafter` in 64 bits."""

import jax.numpy as jnp
from jax import Array

from smcjax.core.platform import platform

_PAST_HALFWAY = 0.625  # of the relative precision: between 0.625 and 1.25 spacings
_EMULATED_PRECISION = 2.0**-44  # a TPU's 64 bits are pairs of 32


def next_above(x: Array) -> Array:
    """The next number up. Subnormal numbers are passed over, since they would be flushed to 0."""
    info = jnp.finfo(x.dtype)
    precision = max(float(info.eps), _EMULATED_PRECISION if platform() == "tpu" else 0)
    step = jnp.maximum(jnp.abs(x) * (_PAST_HALFWAY * precision), info.tiny)
    return jnp.where(x == -jnp.inf, info.min, x + step)


def next_below(x: Array) -> Array:
    """The next number down."""
    return -next_above(-x)


def unit_of(values: Array, axis: int | tuple[int, ...] = 0) -> Array:
    """A power of two near the largest, in which their squares neither overflow nor vanish."""
    _, exponent = jnp.frexp(jnp.max(jnp.abs(values), axis))
    limit = jnp.finfo(values.dtype).maxexp - 2
    return jnp.ldexp(jnp.ones((), values.dtype), jnp.clip(exponent, -limit, limit))


def standard_deviation(values: Array, axis: int | tuple[int, ...], ddof: int = 0) -> Array:
    """`jnp.std`, in any units."""
    unit = unit_of(values := values.astype(float), axis)
    return unit * jnp.std(values / jnp.expand_dims(unit, axis), axis, ddof=ddof)
