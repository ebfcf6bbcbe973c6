"""P(Z >= lower) for Z ~ N(0, covariance), as Z = L X with X built a coordinate at a time."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from .. import kernels, moves, paths
from .._backend import check, is_traced, product, random_uniforms
from .._core import Status
from .._models import Model
from .._results import Result
from ..moves import Move, natural_num_chains
from ._sampler import Sampler
from ._truncated import log_survival, tail_mean, truncated_quantile

# Where many constraints bind, a sweep mixes so slowly that only a few long chains are affordable.
_NUM_CHAINS = 64
_OPTIONS = ("move", "variance_estimator", "max_stages", "chunk_size")


def orthant_probability(
    key: Array,
    covariance: Any,
    lower: Any = 0.0,
    num_particles: int | None = None,
    *,
    reorder: bool = True,
    **options: Any,
) -> Result:
    """The probability that a centred Gaussian vector Z is at least `lower` in every coordinate.

    The result's `log_evidence` is the log probability, and its particles are draws of Z given
    that event, in the order of `covariance`. For another mean, subtract it from `lower`.

    Args:
        key: A JAX random key of either style.
        covariance: A symmetric positive definite matrix.
        lower: One bound for all coordinates, or one for each. -inf is no bound.
        num_particles: The whole population.
        reorder: Whether to take the hardest constraints first, which lowers the error.
        **options: `move`, `variance_estimator`, `max_stages` or `chunk_size`, as in `Sampler`.
            The default move has about 64 chains that adapt their length.

    Example:
        >>> import jax, numpy as np, smcjax
        >>> result = smcjax.orthant_probability(jax.random.key(0), (np.eye(4) + 1) / 2)
        >>> print(f"{np.exp(result.log_evidence):.2f}")
        0.20

    Reference: Dau and Chopin, "Waste-free sequential Monte Carlo", section 5.3, after Ridgway.
    """
    key = check.key(key)
    if unknown := sorted(options.keys() - _OPTIONS):
        raise TypeError(f"orthant_probability has no option {unknown[0]}; it takes {_OPTIONS}.")
    covariance, lower = _check_problem(covariance, lower)
    order, factor = factorise(covariance, lower, check.flag("reorder", reorder))
    if not is_traced(factor) and not np.isfinite(np.asarray(factor)).all():
        raise ValueError(
            f"covariance is not positive definite in {factor.dtype}: its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(np.asarray(covariance, float))[0]:.3g}. If that is rounding, "
            "add a little to the diagonal or use 64 bits."
        )
    # With a unit diagonal, a constraint's slack is in the units of its own coordinate.
    args = factor / jnp.diag(factor)[:, None], lower[order] / jnp.diag(factor)
    if options.get("move") is None:
        options["move"] = _default_move(num_particles)
    model = Model(dist.Normal(jnp.zeros(len(lower))), _constraints, args)
    options |= {"path": paths.growing(extend, args=args), "kernel": kernels.gibbs(sweep, args=args)}
    result = Sampler(model, num_particles, refine=False, **options).run(key)
    draws = product(result.particles, factor[jnp.argsort(order)].T)
    status = jnp.where(jnp.isnan(factor).any(), Status.NOT_POSITIVE_DEFINITE.value, result.status)
    draws = jnp.maximum(draws, lower)
    return replace(result, particles=draws, status=status, _likelihood=None)


def extend(key: Array, x: Array, index: Array, factor: Array, lower: Array) -> tuple[Array, Array]:
    """Draw a coordinate from the prior cut to its constraint. The weight is the mass left."""
    places = jnp.arange(len(x))
    bound = lower[index] - product(jnp.where(places < index, factor[index], 0), x)
    draw = truncated_quantile(random_uniforms(key, ()), bound, jnp.full_like(bound, jnp.inf))
    return jnp.where(places == index, draw, x), log_survival(bound)


def sweep(key: Array, x: Array, size: Array, factor: Array, lower: Array) -> Array:
    """Redraw each of the first `size` coordinates given the others.

    The slack of every constraint is carried along, so a coordinate costs O(d) and not O(d^2).
    """
    uniforms = random_uniforms(key, x.shape)
    columns = jnp.where(jnp.arange(len(x)) < size, factor.T, 0)

    def redraw(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, slack = carry
        column = columns[index]
        # A slack that rounding has left at zero or below still stops any further step.
        tightness = column / jnp.maximum(slack, jnp.finfo(x.dtype).eps)
        low = x[index] - 1 / jnp.abs(jnp.max(tightness, initial=0))
        high = x[index] + 1 / jnp.abs(jnp.min(tightness, initial=0))
        draw = truncated_quantile(uniforms[index], low, high)
        return x.at[index].set(draw), slack + column * (draw - x[index])

    return jax.lax.fori_loop(0, size, redraw, (x, product(factor, x) - lower))[0]


def _default_move(num_particles: int | None) -> Move | None:
    count: int | None = _NUM_CHAINS
    if num_particles is not None:
        size = check.count("num_particles", num_particles, minimum=2)
        count = natural_num_chains(size, max(size // _NUM_CHAINS, 1))
    return None if count is None else moves.waste_free(count, kappa=10)


def _constraints(x: Array, factor: Array, lower: Array) -> Array:
    """The updates keep to the constraints, so these must not fail them for rounding."""
    rounding = jnp.finfo(x.dtype).eps ** 0.5 * jnp.sum(jnp.abs(factor), axis=1)
    slack = product(factor, x) - lower + rounding * (1 + jnp.max(jnp.abs(x)))
    return jnp.where(slack >= 0, 0.0, -jnp.inf)


def _check_problem(covariance: object, lower: object) -> tuple[Array, Array]:
    with jax.ensure_compile_time_eval():
        covariance, lower = jnp.asarray(covariance, float), jnp.asarray(lower, float)
    size = len(covariance) if covariance.ndim else 0
    if not size or covariance.shape != (size, size):
        raise ValueError(f"covariance has shape {covariance.shape}; it must be a square matrix.")
    if lower.shape not in ((), (size,)):
        raise ValueError(f"lower has shape {lower.shape}; pass one bound, or a vector of {size}.")
    if not is_traced(lower) and not np.all(np.asarray(lower) < np.inf):
        raise ValueError("lower holds NaN or +inf; each bound must be finite, or -inf for none.")
    if not is_traced(covariance):
        matrix = np.asarray(covariance)
        if not np.isfinite(matrix).all():
            raise ValueError("covariance holds NaN or an infinity.")
        scales = np.sqrt(np.abs(np.diag(matrix)))
        if np.any(np.abs(matrix - matrix.T) > 1e-5 * np.outer(scales, scales)):
            raise ValueError("covariance is not symmetric; pass the matrix, not a factor of it.")
    return covariance, jnp.broadcast_to(lower, (size,))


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
        order, waiting = order.at[step].set(chosen), waiting.at[chosen].set(False)
        means += column * tail_mean(bounds[chosen])
        return order, waiting, factor.at[:, step].set(column), variances - column**2, means

    nothing = jnp.zeros(size, int), jnp.ones(size, bool), jnp.zeros_like(covariance)
    start = *nothing, jnp.diag(covariance), jnp.zeros(size)
    order, _, factor, *_ = jax.lax.fori_loop(0, size, place, start)
    return order, factor[order]
