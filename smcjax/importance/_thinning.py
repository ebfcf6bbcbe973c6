"""Keep some of many weighted points, each at most once and without bias."""

import jax
import jax.numpy as jnp
from jax import Array

_ITERATIONS = 12
_MAX_UNITS = 2**12  # in a probability, so that sums of them are exact


def thin(uniform: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """`count` indices, and the log of how many points each stands for, which is -inf in a gap.

    Points above a threshold are all kept, and lighter ones in proportion to their weight. Gaps come
    last, and hold the index of the heaviest point.

    Reference: Fearnhead and Clifford, "On-line inference for hidden Markov models via particle
    filters", section 3.
    """
    units, size = min(_MAX_UNITS, 2**30 // weights.size), weights.size
    # Rounding up may take the rest. Only a fit keeps so few of so many that some are then cut off.
    room = max(count - size / units - 1, count / 2)

    def lower(_: Array, threshold: Array) -> Array:
        light = weights < threshold
        places = jnp.maximum(room - jnp.sum(~light, dtype=float), 1e-3)
        return jnp.clip(jnp.sum(weights, where=light) / places, 1e-30, threshold)

    threshold = jax.lax.fori_loop(0, _ITERATIONS, lower, jnp.sum(weights) / room + 1e-30)
    chances = jnp.ceil(units * jnp.minimum(weights / threshold, 1)).astype(jnp.int32)
    ends = jnp.cumsum(chances) + (uniform * units).astype(jnp.int32)
    kept = ends // units > (ends - chances) // units
    places = jnp.where(kept, ends // units - 1, count)
    indices = jnp.full(count, jnp.argmax(weights), jnp.int32)
    indices = indices.at[places].set(jnp.arange(size, dtype=jnp.int32), mode="drop")
    filled = jnp.arange(count) < ends[-1] // units
    return indices, jnp.where(filled, jnp.log(units / chances[indices]), -jnp.inf)
