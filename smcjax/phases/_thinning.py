"""Keep some of many weighted points, each at most once and without bias."""

from jax import Array

from .._backend import at, fori_loop, xp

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
        places = xp.maximum(room - xp.sum(~light, dtype=float), 1e-3)
        return xp.clip(xp.sum(weights, where=light) / places, 1e-30, threshold)

    threshold = fori_loop(0, _ITERATIONS, lower, xp.sum(weights) / room + 1e-30)
    chances = xp.ceil(units * xp.minimum(weights / threshold, 1)).astype(xp.int32)
    ends = xp.cumsum(chances) + (uniform * units).astype(xp.int32)
    kept = ends // units > (ends - chances) // units
    places = xp.where(kept, ends // units - 1, count)
    indices = xp.full(count, xp.argmax(weights), xp.int32)
    indices = at(indices)[places].set(xp.arange(size, dtype=xp.int32), mode="drop")
    filled = xp.arange(count) < ends[-1] // units
    return indices, xp.where(filled, xp.log(units / chances[indices]), -xp.inf)
