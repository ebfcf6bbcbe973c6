"""Matrix routines and the spacing of numbers, in forms that every device runs well."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ._platform import on_cpu, platform

_PAST_HALFWAY = 0.625  # of the relative precision: between 0.625 and 1.25 spacings
_EMULATED_PRECISION = 2.0**-44  # a TPU's 64 bits are pairs of 32


def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which accelerators do not give by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def cholesky(matrix: Array) -> Array:
    """The lower triangular square root of a matrix, or of each of a stack. NaN if not definite."""
    if matrix.shape[-1] == 1:
        return jnp.sqrt(jnp.where(matrix > 0, matrix, jnp.nan))
    routine = _one_at_a_time(jnp.linalg.cholesky)
    return (jax.vmap(routine) if matrix.ndim == 3 else routine)(matrix)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix in rising order, and its eigenvectors as columns."""
    return _one_at_a_time(lambda x: tuple(jnp.linalg.eigh(x)))(matrix)


def _one_at_a_time(routine: Callable[[Array], Any]) -> Callable[[Array], Any]:
    # A batched LAPACK call holds a thread of XLA's pool while it waits for the others, so two
    # such calls at once hang a two-core machine for good.
    return jax.custom_batching.sequential_vmap(routine) if on_cpu() else routine


def solve_lower(factor: Array, columns: Array) -> Array:
    """factor^-1 columns, for a lower triangular matrix or each of a stack."""
    if factor.shape[-1] == 1:
        return columns / factor
    return product(inverse_factor(factor), columns)


@jax.jit
def inverse_factor(factor: Array) -> Array:
    """The inverse of a lower triangular matrix, or of each of a stack.

    The inverses of diagonal blocks are joined in pairs until one is left. A triangular solve would
    wake OpenBLAS's threads, which then spin on the cores that XLA needs.
    """
    size = factor.shape[-1]
    rows, columns = jnp.indices((size, size), jnp.int32, sparse=True)

    def join(level: Array, inverse: Array) -> Array:
        between = (rows > columns) & ((rows ^ columns) >> level == 1)
        return inverse - product(product(inverse, jnp.where(between, factor, 0)), inverse)

    diagonal = jnp.where(rows == columns, 1 / jnp.where(rows == columns, factor, 1), 0)
    return jax.lax.fori_loop(0, (size - 1).bit_length(), join, diagonal)


def next_above(x: Array) -> Array:
    """The next number up. Subnormal numbers are passed over, since they would be flushed to 0.

    A TPU has no `nextafter` in 64 bits.
    """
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


def scaled_std(values: Array, axis: int | tuple[int, ...], ddof: int = 0) -> Array:
    """`jnp.std`, in any units."""
    unit = unit_of(values := values.astype(float), axis)
    return unit * jnp.std(values / jnp.expand_dims(unit, axis), axis, ddof=ddof)
