"""Cholera in Dhaka, at the maximum of King, Ionides, Pascual and Bouma (2008)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from benchmarks.data import data_file
from smcjax import ssm

_STEPS, _SPAN = 20, 1 / 240  # in a month, and in years
_CONTACT = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
_RESERVOIR = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
_FIRST = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])  # susceptible, ill and recovered
_RECOVERY, _KILLING, _DYING, _WANING, _NOISE = 20.8, 0.06, 0.02, 57.3, 3.13
_LEAST_DENSITY = 1e-18


class _Reported:
    """Normal about the month's deaths, with a floor that is all there is after a negative state."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.state = state

    def log_prob(self, value: jax.Array) -> jax.Array:
        deaths = self.state["deaths"]
        normal = dist.Normal(deaths, 0.23 * deaths + _LEAST_DENSITY).log_prob(value)
        return jnp.logaddexp(
            jnp.where(self.state["broke"], -jnp.inf, normal), np.log(_LEAST_DENSITY)
        )


def cholera() -> tuple[ssm.Model, np.ndarray]:
    """The model, and the deaths of each month."""
    deaths, table = (
        np.loadtxt(data_file(f"dhaka_{name}.csv"), delimiter=",", skiprows=1)
        for name in ("deaths", "covariates")
    )
    times = 1891 + _SPAN * np.arange(len(deaths) * _STEPS).reshape(-1, _STEPS)
    trend, growth, people, *splines = (np.interp(times, table[:, 0], x) for x in table.T[1:])
    seasons = np.stack(splines, axis=-1)
    contact = np.exp(seasons @ _CONTACT - 0.00498 * trend)
    inputs = np.stack([growth + _DYING * people, people, contact, np.exp(seasons @ _RESERVOIR)], -1)
    first = tuple(people[0, 0] * _FIRST / _FIRST.sum())
    model = ssm.Model(
        lambda inputs: ssm.simulated(lambda key: _month(key, first, inputs[0])),
        lambda x, t, inputs: ssm.simulated(lambda key: _month(key, x["counts"], inputs[t])),
        lambda x, t, inputs: _Reported(x),
        args=(inputs,),
    )
    return model, deaths[:, 1]


def _month(key: jax.Array, counts: tuple[Any, ...], inputs: jax.Array) -> dict[str, Any]:
    def step(state: dict[str, Any], own: tuple[jax.Array, jax.Array]) -> tuple[Any, None]:
        (births, people, contact, reservoir), shock = own
        well, ill, *immune = state["counts"]
        force = well * (reservoir + (contact + _NOISE * shock / _SPAN**0.5) * ill / people)
        gains = (
            births + _WANING * immune[2],
            force,
            _RECOVERY * ill,
            *(_WANING * x for x in immune[:2]),
        )
        losses = force, (_RECOVERY + _KILLING) * ill, *(_WANING * x for x in immune)
        new = [
            x + (gain - loss - _DYING * x) * _SPAN
            for x, gain, loss in zip(state["counts"], gains, losses, strict=True)
        ]
        return {
            "counts": tuple(jnp.maximum(x, 0) for x in new),
            "deaths": state["deaths"] + _KILLING * ill * _SPAN,
            "broke": state["broke"] | (new[0] < 0) | (new[1] < 0),  # the others cannot fall so fast
        }, None

    first = {"counts": tuple(jnp.asarray(x, float) for x in counts), "deaths": 0.0, "broke": False}
    return jax.lax.scan(step, first, (inputs, jax.random.normal(key, (_STEPS,))))[0]
