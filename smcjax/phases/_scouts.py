"""Climbs from scattered points, with which finding begins."""

from jax import Array

from .._backend import keys_at, product, top_k, while_loop, xp
from .._core import Particles
from .._models import Counts, FlatModel
from ._climbing import Climbers, heights_of

_STEPS, _STEPS_PER_DIMENSION, _MAX_STEPS = 30, 5, 150  # the last two without gradients
# Chains are slow on a steep slope far from its top, so a gain in the best height buys more steps.
_STEEP, _PATIENCE = 100.0, 12
_FIRST_STEP = 0.1  # of a coordinate's usual size


def climb(
    key: Array, model: FlatModel, origins: Particles, position: Array, units: Array
) -> tuple[Particles, Counts]:
    """The highest point that each scout reaches from its position, or else its origin."""
    steps = _STEPS
    if not model.with_gradient:
        steps = min(_STEPS + _STEPS_PER_DIMENSION * model.dimension, _MAX_STEPS)
    nowhere = xp.full_like(origins.log_prior, -xp.inf)
    start = Climbers(origins, nowhere, position, _FIRST_STEP * units, 0 * units)
    Carry = tuple[Array, Array, Climbers, Counts]  # first the step, and the one at which to end

    def extend(carry: Carry) -> Carry:
        index, last, old, spent = carry
        new, cost = old.advanced(keys_at(key, index), model)
        steep = xp.max(new.height) > xp.max(old.height) + _STEEP
        last = xp.where(steep, xp.clip(index + _PATIENCE, last, _MAX_STEPS), last)
        return index + 1, last, new, spent + cost

    first = xp.int32(0), xp.int32(steps), start, Counts.zero()
    *_, end, cost = while_loop(lambda carry: carry[0] < carry[1], extend, first)
    return end.best, cost


def most_promising(scouts: Particles, units: Array, count: int) -> Particles:
    """Those furthest from any higher one, for their height: the top of every hill comes first."""
    heights = heights_of(scouts)
    top = xp.argmax(heights)
    places = xp.tanh(xp.nan_to_num((scouts.position - scouts.position[:, top, None]) / units))
    if scouts.discrete is not None:
        offsets = xp.asarray(scouts.discrete, float) - scouts.discrete[:, top, None]
        places = xp.vstack([places, xp.sign(offsets) * xp.log1p(abs(offsets))])
    squares = xp.sum(places**2, axis=0)
    distances = xp.maximum(squares + squares[:, None] - 2 * product(places.T, places), 1e-6)
    order = xp.arange(heights.size)
    higher = (heights[:, None] > heights) | (
        (heights[:, None] == heights) & (order[:, None] < order)
    )
    isolation = xp.min(distances, axis=0, where=higher, initial=4.0 * len(places))
    promise = xp.log(isolation) - 2 * xp.log1p((heights[top] - heights) / (10 + len(places)))
    promise, chosen = top_k(xp.nan_to_num(promise, nan=-xp.inf, neginf=-xp.inf), count)
    return scouts.take(xp.where(promise > -xp.inf, chosen, top))
