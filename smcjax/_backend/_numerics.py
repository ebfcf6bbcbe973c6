"""Matrix routines and the spacing of numbers, in forms that every device runs well."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from . import _stand_ins as stand_ins
from ._arrays import fori_loop, with_stand_in, xp
from ._platform import on_cpu, platform
from ._pytree import PyTree

_PAST_HALFWAY = 0.625  # of the relative precision: between 0.625 and 1.25 spacings
_EMULATED_PRECISION = 2.0**-44  # a TPU's 64 bits are pairs of 32


@with_stand_in(lambda left, right: xp.matmul(xp.asarray(left, float), xp.asarray(right, float)))
def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which accelerators do not give by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


@with_stand_in(stand_ins.cholesky)
def cholesky(matrix: Array) -> Array:
    """The lower triangular square root of a matrix, or of each of a stack. NaN if not definite."""
    if matrix.shape[-1] == 1:
        return xp.sqrt(xp.where(matrix > 0, matrix, xp.nan))
    routine = _one_at_a_time(xp.linalg.cholesky)
    return (jax.vmap(routine) if matrix.ndim == 3 else routine)(matrix)


@with_stand_in(stand_ins.eigh)
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues in rising order and the eigenvectors, of a symmetric matrix or a stack."""
    routine = _one_at_a_time(lambda x: tuple(jnp.linalg.eigh(x)))
    return (jax.vmap(routine) if matrix.ndim == 3 else routine)(matrix)


@with_stand_in(stand_ins.singular_axes)
def singular_axes(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors of a matrix, and its singular values in falling order."""
    return _one_at_a_time(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False)[:2]))(matrix)


@with_stand_in(stand_ins.inverted)
def inverted(matrix: Array) -> tuple[Array, Array]:
    """The inverse of any square matrix, and the log of its absolute determinant."""
    return _one_at_a_time(lambda x: (jnp.linalg.inv(x), jnp.linalg.slogdet(x)[1]))(matrix)


def _one_at_a_time(routine: Callable[[Array], PyTree]) -> Callable[[Array], PyTree]:
    # A batched LAPACK call holds a thread of XLA's pool while it waits for the others, so two
    # such calls at once hang a two-core machine for good.
    return jax.custom_batching.sequential_vmap(routine) if on_cpu() else routine


def solve_lower(factor: Array, columns: Array) -> Array:
    """factor^-1 columns, for a lower triangular matrix or each of a stack."""
    if factor.shape[-1] == 1:
        return columns / factor
    return product(inverse_factor(factor), columns)


@with_stand_in(stand_ins.inverse_factor)
@jax.jit
def inverse_factor(factor: Array) -> Array:
    """The inverse of a lower triangular matrix, or of each of a stack.

    The inverses of diagonal blocks are joined in pairs until one is left. A triangular solve would
    wake OpenBLAS's threads, which then spin on the cores that XLA needs.
    """
    size = factor.shape[-1]
    rows, columns = xp.indices((size, size), xp.int32, sparse=True)

    def join(level: Array, inverse: Array) -> Array:
        between = (rows > columns) & ((rows ^ columns) >> level == 1)
        return inverse - product(product(inverse, xp.where(between, factor, 0)), inverse)

    diagonal = xp.where(rows == columns, 1 / xp.where(rows == columns, factor, 1), 0)
    return fori_loop(0, (size - 1).bit_length(), join, diagonal)


def next_above(x: Array) -> Array:
    """The next number up. Subnormal numbers are passed over, since they would be flushed to 0.

    A TPU has no `nextafter` in 64 bits.
    """
    info = xp.finfo(x.dtype)
    spacing = max(float(info.eps), _EMULATED_PRECISION if platform() == "tpu" else 0)
    step = xp.maximum(xp.abs(x) * (_PAST_HALFWAY * spacing), info.tiny)
    return xp.where(x == -xp.inf, info.min, x + step)


def next_below(x: Array) -> Array:
    """The next number down."""
    return -next_above(-x)


def unit_of(values: Array, axis: int | tuple[int, ...] = 0) -> Array:
    """A power of two near the largest, in which their squares neither overflow nor vanish."""
    _, exponent = xp.frexp(xp.max(xp.abs(values), axis))
    limit = xp.finfo(values.dtype).maxexp - 2
    return xp.ldexp(xp.ones((), values.dtype), xp.clip(exponent, -limit, limit))


def scaled_std(values: Array, axis: int | tuple[int, ...], ddof: int = 0) -> Array:
    """`xp.std`, in any units."""
    unit = unit_of(values := xp.asarray(values, float), axis)
    return unit * xp.std(values / xp.expand_dims(unit, axis), axis, ddof=ddof)


def precision() -> float:
    """The relative spacing of the reals in use."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


@with_stand_in(stand_ins.squared_norms)
def squared_norms(columns: Array) -> Array:
    """That of each column of a matrix, or of each of a stack."""
    return jnp.sum(columns**2, axis=-2)


@with_stand_in(lambda weights, values: xp.matmul(values, weights))
def weighted_sum(weights: Array, values: Array) -> Array:
    """Over the last axis, for a vector of weights."""
    return jnp.sum(weights * values, axis=-1)


def finite(values: Array) -> Array:
    """Zero in place of whatever has overflowed."""
    return xp.where(xp.isfinite(values), values, 0)
