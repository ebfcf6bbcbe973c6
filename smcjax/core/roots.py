"""A safeguarded Newton solver."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

# Every other iteration at least halves either the bracket or the step, so this is ample.
_MAX_ITERATIONS = 128


def find_root(
    function: Callable[[Array], Array], low: Array, high: Array, guess: Array, tolerance: float
) -> Array:
    """Solve function(x) = 0 in [low, high] for an increasing function, to `tolerance` in x.

    A Newton step that leaves the bracket, is not finite or converges slowly is replaced by
    bisection. Without a root in the bracket, the answer is the nearer end.
    """
    Search = tuple[Array, Array, Array, Array, Array]

    def searching(search: Search) -> Array:
        *_, last_step, iteration = search
        return (last_step > tolerance) & (iteration < _MAX_ITERATIONS)

    def improve(search: Search) -> Search:
        x, low, high, last_step, iteration = search
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value > 0, low, x), jnp.where(value > 0, x, high)
        newton = x - value / slope
        usable = jnp.isfinite(slope) & (low <= newton) & (newton <= high)
        usable &= jnp.abs(newton - x) < 0.7 * last_step
        new = jnp.where(usable, newton, (low + high) / 2)
        return new, low, high, jnp.abs(new - x), iteration + 1

    start = (jnp.clip(guess, low, high), low, high, high - low, jnp.int32(0))
    return jax.lax.while_loop(searching, improve, start)[0]
