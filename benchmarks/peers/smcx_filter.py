"""The bootstrap filter of smcx on stochastic volatility, compiled whole and with no history."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Contender, required
from benchmarks.problems.series import VOLATILITY


def contender(returns: np.ndarray, num_particles: int) -> Contender:
    """Its model is bare arithmetic, with the parameters compiled in."""
    smcx = required("smcx")
    mean, slope, scale = (VOLATILITY[name] for name in ("mean", "slope", "scale"))

    def initial(key: jax.Array, count: int) -> jax.Array:
        return mean + scale / math.sqrt(1 - slope**2) * jax.random.normal(key, (count, 1))

    def transition(key: jax.Array, x: jax.Array) -> jax.Array:
        return mean + slope * (x - mean) + scale * jax.random.normal(key, (1,))

    def log_density(y: jax.Array, x: jax.Array) -> jax.Array:
        return -(math.log(2 * math.pi) + x[0] + y[0] ** 2 * jnp.exp(-x[0])) / 2

    def run(key: jax.Array, data: jax.Array) -> dict[str, Any]:
        parts = initial, transition, log_density, data, num_particles
        result = smcx.bootstrap_filter(key, *parts, store_history=False)
        return {"log_likelihood": result.marginal_loglik}

    return Contender.compiled("smcx", run, jnp.asarray(returns[:, None]))
