"""Summaries learned from simulations."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .._backend import check, compiled, held_fixed, is_traced
from .._models import users_errors
from ._model import Model, simulator_of
from ._regression import Regression
from ._simulation import SimulatedModel

_MIN_SIMULATIONS = 100


def learn_summary(key: Array, model: Model, num_simulations: int = 10_000) -> Model:
    """The same model, compared by what its summary predicts of the parameters.

    Each parameter and its square are regressed on the statistics, their squares and, if there are
    at most 20, their products. The new distance is Euclidean in those predictions, each divided by
    its error, so that statistics which say nothing no longer count.

    Args:
        key: A JAX random key of either style.
        model: From `smcjax.abc.Model`. Its `distance` and `scales` are not used.
        num_simulations: From the prior. No later run counts them in its budget.

    Example:
        >>> import jax, numpyro.distributions as dist
        >>> from smcjax import abc
        >>> def simulate(key, x):
        ...     return x + jax.random.normal(key, (50,))
        >>> model = abc.Model(dist.Normal(), simulate, simulate(jax.random.key(1), 1.0))
        >>> learned = abc.learn_summary(jax.random.key(0), model)

    Reference: Fearnhead and Prangle, "Constructing summary statistics for approximate Bayesian
    computation: semi-automatic approximate Bayesian computation".
    """
    check.instance("model", model, Model, "smcjax.abc.Model(...)")
    count = check.count("num_simulations", num_simulations, minimum=_MIN_SIMULATIONS)
    flat = SimulatedModel.of(replace(model._joint, learned=None))
    with users_errors():
        learned = _learned(held_fixed(flat), check.key(key), count=count)
        if not is_traced(learned.slopes) and not jnp.isfinite(learned.slopes).all():
            raise ValueError("Every simulation from the prior failed; look for NaN in simulate.")
    scales = jnp.ones(len(learned.slopes))
    return simulator_of(replace(model._source, measure=None, scales=scales, learned=learned))


@compiled("count")
def _learned(model: SimulatedModel, key: Array, count: int) -> Regression:
    points, statistics = model.pilot(key, count)
    parameters = jnp.vstack([x.astype(float) for x in points if x is not None])
    return Regression.fitted(statistics, parameters)
