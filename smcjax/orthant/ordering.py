"""A Cholesky factorisation that takes the hardest constraint first."""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import product
from smcjax.core.truncated import tail_mean


@jax.jit
def factorise(covariance: Array, lower: Array, reorder: bool | Array) -> tuple[Array, Array]:
    """An order of the variables, and the Cholesky factor of the covariance in that order.

    With `reorder`, each place goes to the variable least likely to meet its bound, were the
    earlier ones at their conditional means (Gibson, Glasbey and Elston). The factor holds NaN if
    the matrix is not positive definite to working precision.
    """
    size = len(lower)
    rounding = 2 * size * jnp.finfo(covariance.dtype).eps * jnp.abs(jnp.diag(covariance))

    def place(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        order, waiting, factor, variances, means = carry
        bounds = (lower - means) / jnp.sqrt(variances)
        hardness = jnp.where(reorder, jnp.nan_to_num(bounds), 0)
        chosen = jnp.argmax(jnp.where(waiting, jnp.maximum(hardness, -1e30), -jnp.inf))
        scale = jnp.sqrt(jnp.where(variances > rounding, variances, jnp.nan)[chosen])
        column = (covariance[chosen] - product(factor, factor[chosen])) / scale
        column = jnp.where(waiting, column, 0).at[chosen].set(scale)
        return (
            order.at[step].set(chosen),
            waiting.at[chosen].set(False),
            factor.at[:, step].set(column),
            variances - column**2,
            means + column * tail_mean(bounds[chosen]),
        )

    nothing = jnp.zeros(size, int), jnp.ones(size, bool), jnp.zeros_like(covariance)
    start = *nothing, jnp.diag(covariance), jnp.zeros(size)
    order, _, factor, *_ = jax.lax.fori_loop(0, size, place, start)
    return order, factor[order]
