"""How heavy the tail of importance weights is."""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.platform import computed_once

_GRID_SIZE = 40


def pareto_k(log_weights: Array, tail_size: int) -> Array:
    """The shape of a generalised Pareto law fitted to the largest weights.

    Weights have 1 / k finite moments. The fit is Zhang and Stephens' posterior mean over a grid.
    It is -inf if the largest weights are all equal, and inf if one dwarfs the rest.
    """
    # XLA would merge the slices below into this selection, and then sort every weight.
    top = computed_once(jax.lax.top_k(log_weights, tail_size + 1)[0])
    excess = jnp.exp(top[:-1] - top[0]) - jnp.exp(top[-1] - top[0])
    quartile = jnp.maximum(excess[3 * tail_size // 4], 1e-30)
    spacing = 1 - jnp.sqrt(_GRID_SIZE / (jnp.arange(_GRID_SIZE) + 0.5))
    rates = 1 / excess[0] + spacing / (3 * quartile)
    shapes = jnp.mean(jnp.log1p(-rates[:, None] * excess), axis=1)
    profile = tail_size * (jnp.log(-rates / shapes) - shapes - 1)
    rate = jnp.sum(jax.nn.softmax(jnp.where(jnp.isnan(profile), -jnp.inf, profile)) * rates)
    shape = jnp.nan_to_num(jnp.mean(jnp.log1p(-rate * excess)), nan=jnp.inf, posinf=jnp.inf)
    return jnp.where(excess[0] == 0, -jnp.inf, shape)
