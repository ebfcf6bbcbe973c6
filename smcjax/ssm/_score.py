"""The gradient of a filter's log-likelihood: the mean score of smoothed paths.

Paths that follow the genealogy would share their early states, and the variance would grow as the
square of the length. Metropolis steps among the parents keep it nearly linear, at a linear cost.

Reference: Dau and Chopin, "On backward smoothing algorithms".
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import Derivative, PyTree, folded, is_key, with_derivative
from ..estimators import score
from . import _laws as laws
from ._feynman_kac import FeynmanKac, Step
from ._scan import Generation
from ._series import at, length, prepend
from ._smoothing import overlooks_constraint, trace_back

_PARTICLES_PER_PATH, _LEAST_PATHS = 16, 32
_NO_DENSITY = Derivative(
    refusal="log_likelihood cannot be differentiated through a distribution that has no log_prob. "
    "Give it one, or make its noise a part of the state and the rest a numpyro.distributions.Delta."
)

Source = Callable[[score.Values], tuple[FeynmanKac, Step]]


def mean_score(
    key: Array, source: Source, values: score.Values, history: Generation
) -> tuple[list[Array], Array, Array]:
    """The gradients; whether an edge moves; and whether the transition's density is unusable."""
    process, steps = source(values)
    key, probe_key = jax.random.split(folded(key, jnp.int32(-1)))
    size = history.log_weights.shape[1]
    count = max(size // _PARTICLES_PER_PATH, min(size, _LEAST_PATHS))
    linked = laws.has_density(process.model._law(at(history.particles, (0, 0)), steps.time[0]))
    method = "metropolis" if linked else "genealogy"
    paths, _, unusable = trace_back(key, process, steps, history, count, method)
    if linked:
        unusable |= overlooks_constraint(probe_key, process, at(paths, (slice(None), 0)))

    def mean(values: score.Values) -> Array:
        process, steps = source(values)
        return jax.vmap(_replayed, (None, None, 1))(process, steps, paths)[1].sum(axis=1).mean()

    def replayed(values: score.Values) -> tuple[PyTree, list[Array]]:
        inputs = *source(values), at(paths, (slice(None), 0))
        return _replayed(*inputs), _simulated_from(*inputs)

    gradients = score.gradient_of(mean, values)
    edge = _edge_moves(source, values, paths, history.particles)
    return gradients, edge | score.hides_a_step(replayed, values, gradients), unusable


def _replayed(process: FeynmanKac, steps: Step, path: PyTree) -> tuple[PyTree, Array]:
    """`_log_factor` at every time of a path."""

    def extend(previous: PyTree, own: tuple[PyTree, Step]) -> tuple[PyTree, tuple[PyTree, Array]]:
        factor = _log_factor(process, previous, *own)
        return factor[0], factor

    state, first = extend(None, at((path, steps), 0))
    return prepend(first, jax.lax.scan(extend, state, at((path, steps), slice(1, None)))[1])


def _simulated_from(process: FeynmanKac, steps: Step, path: PyTree) -> list[Array]:
    """The numbers that the laws along a path hold, if they have no density to show a change."""

    def numbers(previous: PyTree, time: Array) -> list[Array]:
        law = process.model._law(previous, time)
        held = [] if laws.has_density(law) else jax.tree.leaves(law)
        return [x for x in held if not is_key(x)]

    return numbers(None, steps.time[0]) + jax.vmap(numbers)(at(path, slice(-1)), steps.time[1:])


def _log_factor(
    process: FeynmanKac, previous: PyTree, state: PyTree, step: Step
) -> tuple[PyTree, Array]:
    """The state with its deterministic parts computed again, and what it adds to the log joint."""

    def follow(factor: laws.Law, value: PyTree) -> tuple[PyTree, Array]:
        if (fixed := laws.point_mass(factor, value)) is not None:
            return fixed, jnp.zeros(())
        if laws.has_density(factor):
            return value, laws.log_density(factor, value)
        return value, with_derivative(lambda _: jnp.zeros(()), (factor,), _NO_DENSITY)

    state, terms = laws.by_factor(follow, process.model._law(previous, step.time), state)
    return state, sum(terms) + process.log_potential(previous, state, step)


def _edge_moves(source: Source, values: score.Values, paths: PyTree, particles: PyTree) -> Array:
    """Search two factors at a time, since a deterministic part acts only on the next.

    Paths may have merged, so each segment points away from one of the filter's particles.
    """
    num_times = length(paths)
    span = min(num_times, 2)

    def crosses(time: Array | int, number: Array) -> Array:
        def window(states: PyTree) -> list[PyTree]:
            index = number % length(at(states, 0))
            previous = None if isinstance(time, int) else at(states, (time - 1, index))
            return [previous, *(at(states, (time + lag, index)) for lag in range(span))]

        def log_density(values: score.Values, states: list[PyTree]) -> Array:
            (process, steps), state, total = source(values), states[0], jnp.zeros(())
            for lag, following in enumerate(states[1:]):
                state, term = _log_factor(process, state, following, at(steps, time + lag))
                total += term
            return total

        return score.crosses_moving_edge(log_density, values, window(paths), window(particles))

    numbers = jnp.arange(max(score.NUM_SEGMENTS, num_times))
    found = jax.vmap(crosses, (None, 0))(0, numbers[: score.NUM_SEGMENTS]).any()
    if num_times == span:
        return found
    return found | jax.vmap(crosses)(1 + numbers % (num_times - span), numbers).any()
