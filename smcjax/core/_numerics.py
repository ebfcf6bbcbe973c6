"""A safeguarded Newton solver, and monotone interpolation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..backend import next_below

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


def subdivide(begins: Array, ends: Array, count: Array, wanted: Array, capacity: int) -> Array:
    """Split the first `count` steps into `wanted`, and return where each ends, padded to capacity.

    Every old end is kept, and the old steps share the new ones as evenly as they can. Where a step
    begins at the end of the last, the curve is smooth, so that geometric growth stays so. The
    first step may begin at -inf, and is then taken to be as long as the second.
    """
    old = jnp.arange(ends.size + 1)
    bounds = old + jnp.floor(old * ((wanted - count) / count)).astype(int)
    bounds = jnp.where(old >= count, wanted, bounds)
    new = jnp.minimum(jnp.arange(capacity), wanted - 1)
    step = jnp.searchsorted(bounds, new, side="right") - 1
    share = (new + 1 - bounds[step]) / (bounds[step + 1] - bounds[step])

    too_wide = (begins > -jnp.inf) & ~jnp.isfinite(4 * (ends - begins))
    begins = jnp.where(too_wide, ends, begins)
    joined = (old[1:] < count) & (jnp.roll(begins, -1) == ends)  # to the following step
    following = jnp.where(joined, jnp.roll(ends - begins, -1), 0)
    begins = jnp.where(begins == -jnp.inf, ends - following, begins)
    widths = ends - begins
    # Harmonic means of neighbouring slopes keep a cubic monotone (Fritsch and Butland).
    at_end = 2 / (1 / widths + 1 / following)
    at_begin, led = jnp.roll(at_end, 1), jnp.roll(joined, 1)
    left = jnp.where(led, at_begin, jnp.where(joined, (3 * widths - at_end) / 2, widths))[step]
    right = jnp.where(joined, at_end, jnp.where(led, (3 * widths - at_begin) / 2, widths))[step]

    rise = widths[step] * share * (3 - 2 * share) + (1 - share) * (
        (1 - share) * left - share * right
    )
    inner = jnp.minimum(begins[step] + share * rise, next_below(ends[step]))
    return jnp.where(share >= 1, ends[step], jnp.maximum(inner, begins[step]))
