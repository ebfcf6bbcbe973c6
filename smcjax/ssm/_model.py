"""A state-space model."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.checks import calling, check_count, check_instance, check_key
from smcjax.core.pytree import PyTree, pytree
from smcjax.models.bound import Bound, bind
from smcjax.models.updates import conform
from smcjax.ssm import _laws as laws
from smcjax.ssm._series import prepend, time_indices


@pytree
class Dynamics:
    """A Markov chain of states."""

    _initial: Bound
    _transition: Bound
    _args: Bound

    def __init__(self, initial: Any, transition: Any, args: Sequence[Any]) -> None:
        vars(self).update(
            _initial=bind("initial", initial, ()),
            _transition=bind("transition", transition, ()),
            _args=bind("args", _gathered, args),
        )

    def _call(self, function: Bound, *leading: Any) -> Any:
        # A model built inside a trace still holds NumPy arrays, which a traced time cannot index.
        return function(*leading, *jax.tree.map(jnp.asarray, self._args)())

    def _law(self, previous: PyTree, time: Array) -> laws.Law:
        """The distribution of the state at `time`. Before the first state comes None."""
        if previous is None:
            with calling("initial(*args)"):
                return laws.checked("initial", self._call(self._initial))
        with calling("transition(x, t, *args)"):
            return laws.checked("transition", self._call(self._transition, previous, time))


@pytree
class Model(Dynamics):
    """A hidden Markov chain with an observation of each state. Its leaves are those of `args`.

    Each function returns a distribution, which is anything with `sample(key)` and
    `log_prob(value)`, or a pytree of them. A state is any pytree of real or integer arrays.

    Args:
        initial: `initial(*args)` gives state 0.
        transition: `transition(x, t, *args)` gives state t, from x at time t - 1.
        observation: `observation(x, t, *args)` gives observation t, of x at time t.
        args: Parameters, and inputs that the functions may index by t. New arrays or floats of
            the same shapes compile nothing.

    Example:
        >>> from numpyro.distributions import Normal
        >>> from smcjax import ssm
        >>> model = ssm.Model(Normal, lambda x, t: Normal(0.9 * x), lambda x, t: Normal(x))
    """

    _observation: Bound

    def __init__(
        self,
        initial: Callable[..., Any],
        transition: Callable[..., Any],
        observation: Callable[..., Any],
        args: Sequence[Any] = (),
    ) -> None:
        Dynamics.__init__(self, initial, transition, args)
        vars(self).update(_observation=bind("observation", observation, ()))

    def _sensor(self, state: PyTree, time: Array) -> laws.Law:
        with calling("observation(x, t, *args)"):
            return laws.checked("observation", self._call(self._observation, state, time))


def simulate(key: Array, model: Model, num_times: int) -> tuple[PyTree, PyTree]:
    """Draw the states and the observations of one series, with time on their first axis.

    Example:
        >>> import jax
        >>> from numpyro.distributions import Normal
        >>> from smcjax import ssm
        >>> model = ssm.Model(Normal, lambda x, t: Normal(x), lambda x, t: Normal(x))
        >>> states, observations = ssm.simulate(jax.random.key(0), model, 100)
        >>> observations.shape
        (100,)
    """
    return _simulate(check_key(key), check_model(model), check_count("num_times", num_times))


@functools.partial(jax.jit, static_argnames="num_times")
def _simulate(key: Array, model: Model, num_times: int) -> tuple[PyTree, PyTree]:
    times, (state_keys, sensor_keys) = (
        time_indices(num_times),
        jax.random.split(key, (2, num_times)),
    )

    def step(previous: PyTree, time: Array) -> tuple[PyTree, PyTree]:
        state = laws.draw(model._law(previous, time), state_keys[time])
        return (like("transition", state, previous),) * 2

    def observe(state: PyTree, time: Array) -> PyTree:
        return laws.draw(model._sensor(state, time), sensor_keys[time])

    first = laws.draw(model._law(None, times[0]), state_keys[0])
    states = prepend(first, jax.lax.scan(step, first, times[1:])[1])
    return states, jax.vmap(observe)(states, times)


def like(name: str, state: PyTree, earlier: PyTree) -> PyTree:
    """Check that a state has the form of an earlier one."""
    for new, old in zip(jax.tree.leaves(state), jax.tree.leaves(earlier), strict=False):
        if jnp.issubdtype(new.dtype, jnp.floating) and not jnp.issubdtype(old.dtype, jnp.floating):
            raise TypeError(
                f"{name} gives {new.dtype} where initial gives {old.dtype}. Make both real, as "
                "with 0.0 for 0, or both whole."
            )
    return conform(name, state, earlier)


def check_model(model: Any) -> Model:
    """Refuse anything but a state-space model."""
    check_instance("model", model, Model, "smcjax.ssm.Model(initial, transition, observation)")
    return model


def _gathered(*args: Any) -> tuple[Any, ...]:
    return args
