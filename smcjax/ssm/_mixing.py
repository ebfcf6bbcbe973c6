"""How fast Markov chains mix."""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core import autocovariance
from smcjax.core.population import Point
from smcjax.core.pytree import PyTree
from smcjax.core.status import Flag, flags_of
from smcjax.ssm._series import as_arrays

LEAST_ESS = 50
_VALUES_AT_ONCE = 2**20


def autocorrelation_time(draws: PyTree) -> PyTree:
    """How many draws are worth an independent one: 1 + 2 x the sum of the autocorrelations.

    The runs' autocovariances are taken about their common mean and averaged, so runs that disagree
    give a long time. Geyer's initial monotone sequence ends the sum.

    Args:
        draws: Arrays indexed by [draw, run, ...], such as `Paths.paths`.

    Returns:
        A time for each of the other indices, or infinity where all draws are equal.

    Example:
        >>> import jax
        >>> from smcjax import ssm
        >>> each_twice = jax.random.normal(jax.random.key(0), (5000, 4)).repeat(2, axis=0)
        >>> print(f"{ssm.autocorrelation_time(each_twice):.0f}")
        2

    Reference: Shestopaloff and Doucet, "Replica conditional sequential Monte Carlo", section 4.
    """
    draws = as_arrays("draws", draws)
    if any(x.ndim < 2 or len(x) < 2 or not x.shape[1] for x in jax.tree.leaves(draws)):
        raise ValueError(
            f"draws has shape {jax.tree.map(jnp.shape, draws)}; index it by [draw, run, ...], with "
            "at least two draws. For a single run, pass draws[:, None]."
        )
    return jax.tree.map(times_of, draws)


@jax.jit
def times_of(draws: Array) -> Array:
    """`autocorrelation_time` of one array."""

    def of_scalar(chains: Array) -> Array:
        time = 2 * autocovariance.half_autocorrelation_time(chains.T.astype(float))
        time = jnp.where(jnp.all(chains == chains[0, 0]), jnp.inf, time)
        return jnp.where(jnp.isfinite(chains).all(), time, jnp.nan)

    scalars = draws.reshape(*draws.shape[:2], -1).T
    batch = max(1, _VALUES_AT_ONCE // scalars[0].size)
    return jax.lax.map(of_scalar, scalars, batch_size=batch).reshape(draws.shape[2:])


def doubts(points: Point) -> Array:
    """The flags of points by [draw, coordinate, chain]. All may agree on an integer."""
    times = times_of(points.position.mT) if points.position.size else jnp.zeros(0)
    if points.discrete is not None:
        times = jnp.append(times, jnp.nan_to_num(times_of(points.discrete.mT), posinf=1))
    worth = len(points.position) * points.position.shape[-1] / jnp.max(times)
    return flags_of((~(worth >= LEAST_ESS), Flag.POOR_MIXING))
