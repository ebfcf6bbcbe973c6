"""Carry a fitted series on into the future."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import (
    PyTree,
    as_threefry,
    check,
    chunked_map,
    is_traced,
    repeated,
    warn,
)
from .._models import Model as StaticModel
from .._models import entry_point, layout_of
from .._results import Result, SamplingWarning, check_posterior
from ._draws import Draws
from ._filter_choice import NUM_PROBES, chosen_filter
from ._filter_results import FilterState
from ._maximum import Maximum
from ._model import Dynamics, Model, continued, dynamics_of, observed
from ._origins import model_of_result
from ._parameters import FilterChoice, FilterLikelihood, likelihood_of
from ._series import at, length, time_indices
from ._smoothing import draw_indices

_LEAST_PARTICLES = 200


def forecast(
    key: Array,
    result: FilterState | Draws | Result | Maximum,
    num_times: int,
    num_draws: int = 1000,
    *,
    model: Model | StaticModel | None = None,
) -> tuple[PyTree, PyTree]:
    """Draw the states and the observations that follow a series, by [draw, time, ...].

    After a fit of the parameters, each draw has parameters of its own, and takes its last state
    from a new filter of at least 200 particles, which an eager call chooses as `pmmh` does.

    Args:
        key: A JAX random key of either style.
        result: From a filter, `pmmh`, `particle_gibbs`, `smc2` or `maximum_likelihood`.
        num_times: How far to go. Inputs that the model indexes by t must reach that far.
        num_draws: The number of futures.
        model: One of the kind that the result was fitted with, in place of its own. A result has
            none if it was loaded or unpickled, or came out of `jit` or `vmap`.

    Example:
        >>> import jax
        >>> from numpyro.distributions import Normal
        >>> from smcjax import ssm
        >>> model = ssm.Model(Normal, lambda x, t: Normal(x), lambda x, t: Normal(x))
        >>> result = ssm.particle_filter(jax.random.key(0), model, [1.0, 2.0])
        >>> states, observations = ssm.forecast(jax.random.key(1), result, 5)
        >>> observations.shape
        (1000, 5)
    """
    if not isinstance(result, FilterState | Draws | Result | Maximum):
        raise TypeError(
            "result must come from a filter, pmmh, particle_gibbs, smc2 or maximum_likelihood, but "
            f"is a {type(result).__name__}."
        )
    result._check_single("forecast")
    check_posterior(result)
    model, count = model or model_of_result(result), check.count("num_draws", num_draws)
    times = time_indices(check.count("num_times", num_times))
    choice_key, key = jax.random.split(as_threefry(check.key(key)))
    keys = jax.random.split(key, count)
    if isinstance(result, FilterState):
        states = at(result.particles, draw_indices(choice_key, result.weights, (count,)))
        return _from_states(keys, dynamics_of(model), states, result.num_times + times)
    values = _parameters(choice_key, result, max(count, NUM_PROBES))
    joint = _quiet(choice_key, likelihood_of(model), at(values, slice(NUM_PROBES)))
    return _from_parameters(keys, joint, at(values, slice(count)), times)


def _parameters(key: Array, result: Draws | Result | Maximum, count: int) -> PyTree:
    if isinstance(result, Maximum):
        return repeated(count, result.parameters)
    if isinstance(result, Result):
        return result.resample(key, count)
    flat = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), result.draws)
    return at(flat, draw_indices(key, jnp.ones(length(flat)), (count,)))


def _quiet(key: Array, joint: FilterLikelihood, values: PyTree) -> FilterLikelihood:
    """The fit's own filter need not follow the state, as that of particle Gibbs need not."""

    def with_least(choice: FilterChoice) -> FilterChoice:
        return replace(choice, num_particles=max(choice.num_particles, _LEAST_PARTICLES))

    own = with_least(FilterChoice(joint.scan.num_particles, twisted=False))
    joint = replace(joint.using(own), open_to_choice=True)
    points = jax.vmap(lambda x: layout_of(joint).flatten(joint.unconstrain(x)), 0, -1)(values)
    _, choice, trial = chosen_filter(key, joint, lambda _: (None, points))
    if not is_traced(trial.noise) and jnp.isnan(trial.noise):
        raise ValueError("No filter survives the series with these parameters; check model.")
    if not is_traced(trial.noise) and trial.flags:
        warn(
            "The filters that give the last states are noisy, so the forecast may begin in the "
            "wrong place. Pass a model with more particles or a proposal.",
            SamplingWarning,
        )
    return joint.using(with_least(choice))


def _future(key: Array, model: Dynamics, state: PyTree, times: Array) -> tuple[PyTree, PyTree]:
    state_keys, sensor_keys = jax.random.split(key, (2, times.size))
    states = continued(state_keys, model, state, times)
    return states, observed(sensor_keys, model, states, times)


@entry_point()
def _from_states(keys: Array, model: Dynamics, states: PyTree, times: Array) -> tuple[Any, Any]:
    return jax.vmap(_future, (0, None, 0, None))(keys, model, states, times)


@entry_point()
def _from_parameters(
    keys: Array, joint: FilterLikelihood, values: PyTree, times: Array
) -> tuple[Any, Any]:
    def of_draw(own: tuple[Array, PyTree]) -> tuple[PyTree, Array]:
        filter_key, choice_key, key = jax.random.split(own[0], 3)
        cloud = joint.estimate(filter_key, own[1])[1]
        state = at(cloud.particles, draw_indices(choice_key, jnp.exp(cloud.normalised), (1,))[0])
        model = joint.process_at(own[1]).model
        future = _future(key, model, state, length(joint.observations) + times)
        return future, jnp.isfinite(cloud.log_likelihood)

    futures, alive = chunked_map(
        of_draw, (keys, values), joint.filters_at_once, in_axis=0, out_axis=0
    )
    spare = draw_indices(keys[0], alive.astype(float), alive.shape)  # where a filter died
    return at(futures, jnp.where(alive, jnp.arange(alive.size), spare))
