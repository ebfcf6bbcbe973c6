"""The standard normal on an interval, accurate however far in the tail that lies."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

_FRACTION_DEPTH = 6
_NEWTON_STEPS = 2


def truncated_quantile(uniforms: Array, low: Array, high: Array) -> Array:
    """Turn uniforms on (0, 1) into draws on [low, high]. Either bound may be infinite."""
    # Only small probabilities keep their digits, so work in the upper tail.
    mirrored = low + high < 0
    low, high = jnp.where(mirrored, -high, low), jnp.where(mirrored, -low, high)
    uniforms = jnp.where(mirrored, 1 - uniforms, uniforms)
    survival = _survival(low) * (1 - uniforms) + _survival(high) * uniforms
    near = -ndtri(jnp.minimum(survival, 1 - jnp.finfo(survival.dtype).epsneg))
    draws = jnp.where(low < _far(low), near, _tail_quantile(uniforms, low, high))
    return jnp.where(mirrored, -1, 1) * jnp.clip(draws, low, high)


def log_survival(x: Array) -> Array:
    """log P(X >= x)."""
    far = -(x**2) / 2 - jnp.log(2 * jnp.pi) / 2 - jnp.log(_tail_hazard(x))
    near = jnp.where(x < 0, jnp.log1p(-_survival(-x)), jnp.log(_survival(x)))
    return jnp.where(x < _far(x), near, far)


def tail_mean(x: Array) -> Array:
    """E[X | X >= x], which is also the hazard at x."""
    near = jax.scipy.stats.norm.pdf(x) / _survival(x)
    return jnp.where(x < _far(x), near, _tail_hazard(x))


def _far(x: Array) -> float:
    """Where the continued fraction is exact to rounding, and the survival not yet subnormal."""
    return 8.0 if x.dtype == jnp.float32 else 30.0


def _survival(x: Array) -> Array:
    return jax.lax.erfc(x * 0.5**0.5) / 2


def _tail_hazard(x: Array) -> Array:
    """Density over survival, by Laplace's continued fraction."""
    hazard = x
    for depth in range(_FRACTION_DEPTH, 0, -1):
        hazard = x + depth / hazard
    return hazard


def _tail_quantile(uniforms: Array, low: Array, high: Array) -> Array:
    """Solve for the distance past `low`, so that its square never has to be subtracted."""
    hazard = _tail_hazard(low)

    def fall(distance: Array, hazard_there: Array) -> Array:
        """log survival(low) - log survival(low + distance)."""
        return distance * (low + distance / 2) + jnp.log(hazard_there / hazard)

    wanted = -jnp.log1p(uniforms * jnp.expm1(-fall(high - low, _tail_hazard(high))))
    distance = 2 * wanted / (hazard * (1 + jnp.sqrt(1 + 2 * wanted / hazard**2)))
    for _ in range(_NEWTON_STEPS):
        hazard_there = _tail_hazard(low + distance)
        distance -= (fall(distance, hazard_there) - wanted) / hazard_there
    return low + distance
