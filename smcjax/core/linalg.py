"""The matrix operations of the library's own fits."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which accelerators do not give by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def cholesky(matrix: Array) -> Array:
    """The lower triangular square root of a matrix, or of each of a stack. NaN if not definite."""
    if matrix.shape[-1] == 1:
        return jnp.sqrt(jnp.where(matrix > 0, matrix, jnp.nan))
    return _for_each(jnp.linalg.cholesky, matrix)


def solve_lower(factor: Array, columns: Array) -> Array:
    """factor^-1 columns, for a lower triangular matrix or each of a stack."""
    if factor.shape[-1] == 1:
        return columns / factor
    return _for_each(
        lambda a, b: jax.scipy.linalg.solve_triangular(a, b, lower=True), factor, columns
    )


def inverse_factor(factor: Array) -> Array:
    """The inverse of a lower triangular matrix, or of each of a stack."""
    return solve_lower(factor, jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape))


def _for_each(routine: Callable[..., Array], *matrices: Array) -> Array:
    """Apply a LAPACK routine to a stack, one matrix at a time on a CPU, also under `vmap`.

    A batched call holds a thread of XLA's pool while it waits for the others, so two such calls
    at once hang a two-core machine for good.
    """
    if jax.default_backend() == "cpu":
        routine = jax.custom_batching.sequential_vmap(routine)
    return (jax.vmap(routine) if matrices[0].ndim == 3 else routine)(*matrices)
