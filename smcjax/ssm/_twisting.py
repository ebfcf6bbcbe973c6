"""Fit twists: climb to the likeliest path, and take the model as linear and normal about it.

Each round is a Gauss-Newton step. A backward pass folds the later observations into each time's
twist, and a forward pass follows the twisted means through the model itself. Precisions are kept as
square roots, since 32 bits could not add a sharp observation's to a broad transition's.

Reference: Durbin and Koopman, "Monte Carlo maximum likelihood estimation for non-Gaussian state
space models".
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._backend import PyTree, inverse_factor, precision, product, select
from .._models import entry_point
from . import _laws as laws
from ._feynman_kac import Filtering, Step
from ._series import at, length, prepend
from ._twisted import Twist

_MOST_DIMENSIONS, _MOST_ENTRIES = 128, 2**25  # of a state, and of one matrix for every time
_MOST_ROUNDS, _LEAST_RISE = 20, 0.05
_PAIRS_OF_STARTS = 3
_UNROLLED = 4  # columns


class Peak(NamedTuple):
    """A path of states, its log density in terms of its noise, and the twist about it."""

    states: PyTree
    height: Array
    twist: Twist


def can_twist(process: Filtering, steps: Step) -> bool:
    """Whether states are normal given the last, and JAX can differentiate the model twice."""
    if process.guided or process.auxiliary:
        return False

    def tried(steps: Step) -> Twist:
        noise = _no_noise(process, steps)
        if noise.shape[1] > _MOST_DIMENSIONS or noise.size * noise.shape[1] > _MOST_ENTRIES:
            raise NotImplementedError
        states, noise = _followed(process, steps, jax.vmap(Twist.blank)(noise), 1.0)
        return _twist_about(process, steps, states, noise, 1.0)[0]

    try:
        jax.eval_shape(tried, steps)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def twist_for(process: Filtering, steps: Step) -> Twist:
    """That about the peak above the path without noise. It is blank if that has overflowed."""
    noise = _no_noise(process, steps)
    twist = _climbed(process, steps, noise).twist
    return select(is_finite(twist), twist, jax.vmap(Twist.blank)(noise))


def sole_peak(key: Array, process: Filtering, steps: Step) -> tuple[Peak, Array]:
    """A peak, and whether climbs from random paths and their mirror images all end on it.

    A twisted filter would see only one of several peaks, and its weights would not show that.
    """
    noise = jax.random.normal(key, (_PAIRS_OF_STARTS, *_no_noise(process, steps).shape))

    def climb(last: Peak, noise: Array) -> tuple[Peak, Array]:
        peak = _climbed(process, steps, noise)
        ends = (peak.states, peak.twist.noise), (last.states, last.twist.noise)
        between = _height(process, steps, *jax.tree.map(lambda x, y: (x + y) / 2, *ends))
        near = jnp.max(abs(peak.twist.noise - last.twist.noise)) < 1
        return peak, near & (between > jnp.minimum(peak.height, last.height) - 1)

    peak, same = jax.lax.scan(climb, _blank(process, steps, noise[0]), jnp.vstack([noise, -noise]))
    return peak, same[1:].all() & is_finite(peak.twist)


find_sole_peak = entry_point(derivative=None)(sole_peak)


def guide_about(peak: Peak, process: Filtering, steps: Step) -> Twist:
    """The twist in which each time sees only its own observation."""
    return _twist_about(process, steps, peak.states, peak.twist.noise, 0.0)[0]


def _no_noise(process: Filtering, steps: Step) -> Array:
    return jnp.zeros((length(steps), laws.noise_size(process.normal_law(None, steps.time[0]))))


def _blank(process: Filtering, steps: Step, noise: Array) -> Peak:
    first = process.normal_law(None, steps.time[0])
    states = jax.vmap(functools.partial(laws.from_noise, first))(noise)
    return Peak(states, jnp.asarray(-jnp.inf, float), jax.vmap(Twist.blank)(noise))


def _climbed(process: Filtering, steps: Step, noise: Array) -> Peak:
    def goes_on(carry: tuple[Peak, Array, Array, Array]) -> Array:
        _, rise, _, rounds = carry
        return (rise > _LEAST_RISE) & (rounds < _MOST_ROUNDS)

    def climb(carry: tuple[Peak, Array, Array, Array]) -> tuple[Peak, Array, Array, Array]:
        peak, _, stride, rounds = carry
        new = _followed(process, steps, peak.twist, stride)
        height = _height(process, steps, *new)
        rises = (height >= peak.height) | (rounds == 0)
        old = peak.states, peak.twist.noise
        (states, noise), height = select(rises, (new, height), (old, peak.height))
        twist, rise = _twist_about(process, steps, states, noise, 1.0)
        stride = jnp.where(rises, jnp.minimum(2 * stride, 1), stride / 4)
        return Peak(states, height, twist), rise, stride, rounds + 1

    start = _blank(process, steps, noise), jnp.asarray(jnp.inf, float), jnp.ones(()), jnp.int32(0)
    return jax.lax.while_loop(goes_on, climb, start)[0]


def _height(process: Filtering, steps: Step, states: PyTree, noise: Array) -> Array:
    potentials = jax.vmap(process.log_potential, (None, 0, 0))(None, states, steps)
    return jnp.fmax(jnp.sum(potentials) - jnp.sum(noise**2) / 2, -jnp.inf)


def _followed(
    process: Filtering, steps: Step, twist: Twist, stride: Array | float
) -> tuple[PyTree, Array]:
    """The states and the noise of the path that takes this share of the twist's shifts."""

    def advance(previous: PyTree, own: tuple[Array, Twist]) -> tuple[PyTree, tuple[PyTree, Array]]:
        law = process.normal_law(previous, own[0])
        state = laws.from_noise(law, noise := own[1].mean_noise(law))
        return state, (state, noise)

    inputs = steps.time, twist._replace(shift=stride * twist.shift)
    state, first = advance(None, at(inputs, 0))
    return prepend(first, jax.lax.scan(advance, state, at(inputs, slice(1, None)))[1])


class Linear(NamedTuple):
    """The model at one time, near a path."""

    by_noise: Array  # the derivative of the state
    by_previous: Array
    root: Array  # of the curvature of the observation's log density
    slope: Array


def linearised(process: Filtering, steps: Step, states: PyTree, noise: Array) -> Linear:
    """The model at every time, near the path of these states and this noise."""
    unravel = ravel_pytree(at(states, 0))[1]
    flat = flattened(states)

    def landing(noise: Array, previous: Array | None, time: Array) -> Array:
        law = process.normal_law(None if previous is None else unravel(previous), time)
        return ravel_pytree(laws.from_noise(law, noise))[0]

    first = jax.jacfwd(landing)(noise[0], None, steps.time[0])
    later = jax.vmap(jax.jacfwd(landing, (0, 1)))(noise[1:], flat[:-1], steps.time[1:])
    by_noise, by_previous = prepend((first, 0 * first), later)
    return Linear(by_noise, by_previous, *jax.vmap(sensed, (None, 0, 0))(process, states, steps))


def sensed(process: Filtering, state: PyTree, step: Step) -> tuple[Array, Array]:
    """The `root` and the `slope` of a `Linear`."""
    flat, unravel = ravel_pytree(state)
    slope = jax.grad(lambda x: process.log_potential(None, unravel(x), step))
    return _positive_root(-jax.jacfwd(slope)(flat)), slope(flat)


def twist_of(
    by_noise: Array, root: Array, slope: Array, state: Array, noise: Array
) -> tuple[Twist, Array]:
    """That of one time, for a log density of this form, and the rise that its shift promises."""
    identity = jnp.eye(size := noise.size)
    # The columns are the change of the noise, which is integrated out, and then the gap.
    factor = triangular(jnp.block([[identity, 0 * identity], [product(root, by_noise), root]]))
    spread, cross = inverse_factor(factor[:size, :size].T).T, factor[:size, size:]
    pull = product(product(slope, by_noise) - noise, spread)
    root, slope = factor[size:, size:], slope - product(pull, cross)
    shift, gain = product(spread, pull), product(spread, cross)
    return Twist(noise, state, shift, gain, spread, root, slope), jnp.sum(pull**2) / 2


def _twist_about(
    process: Filtering, steps: Step, states: PyTree, noise: Array, foresight: float
) -> tuple[Twist, Array]:
    """The twist, and the rise in height that its shifts promise. Foresight is 1 or 0."""

    def fold(later: tuple[Array, Array], own: tuple[Linear, Array, Array]) -> tuple[PyTree, PyTree]:
        linear, state, noise = own
        root, slope = jnp.vstack([linear.root, later[0]]), linear.slope + later[1]
        twist, rise = twist_of(linear.by_noise, root, slope, state, noise)
        earlier = (foresight * product(x, linear.by_previous) for x in (twist.root, twist.slope))
        return tuple(earlier), (twist, rise)

    inputs = linearised(process, steps, states, noise), flattened(states), noise
    nothing = jnp.zeros((size := noise.shape[1], size)), jnp.zeros(size)
    _, (twist, rises) = jax.lax.scan(fold, nothing, inputs, reverse=True)
    return twist, jnp.sum(rises)


def triangular(rows: Array) -> Array:
    """The upper triangular R with R'R = rows' rows, by modified Gram-Schmidt."""
    places = jnp.arange(rows.shape[1])

    def take_out(rows: Array, place: Array) -> tuple[Array, Array]:
        norm = jnp.sqrt(jnp.sum((column := rows[:, place]) ** 2))
        unit = column / jnp.where(norm > 0, norm, 1)
        row = jnp.where(places >= place, jnp.sum(unit[:, None] * rows, axis=0), 0)
        return rows - jnp.outer(unit, row), row

    return jax.lax.scan(take_out, rows, places, unroll=places.size <= _UNROLLED)[1]


def _positive_root(matrix: Array) -> Array:
    """Cholesky's R with R'R = matrix, less the directions in which that is not positive."""
    places, sizes = jnp.arange(len(matrix)), abs(jnp.diag(matrix))

    def take_out(rest: Array, place: Array) -> tuple[Array, Array]:
        pivot = rest[place, place]
        kept = (places >= place) & (pivot > 4 * places.size * precision() * sizes[place])
        row = jnp.where(kept, rest[place] / jnp.sqrt(pivot), 0)
        row = jnp.clip(row, -jnp.sqrt(sizes), jnp.sqrt(sizes))  # as in any positive matrix
        return rest - jnp.outer(row, row), row

    return jax.lax.scan(take_out, matrix, places, unroll=places.size <= _UNROLLED)[1]


def flattened(states: PyTree) -> Array:
    """A row for each of many states."""
    return jax.vmap(lambda state: ravel_pytree(state)[0])(states)


def is_finite(twist: Twist) -> Array:
    """Whether nothing in it has overflowed."""
    return jnp.stack([jnp.isfinite(x).all() for x in twist]).all()
