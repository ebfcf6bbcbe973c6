"""What the gradients of log Z and of a filter's log-likelihood cost, and how right they are."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import smcjax
from benchmarks.harness import Contender, Row, interleave
from smcjax import ssm

_ROWS, _COLUMNS = 100, 10


def gradients(runs: int = 30, particles: int = 5000, times: int = 200) -> list[Row]:
    """Set each beside its value and the exact gradient, on linear Gaussian models."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(_ROWS, _COLUMNS))
    y = features @ rng.normal(size=_COLUMNS) + rng.normal(size=_ROWS)
    series = ssm.simulate(jax.random.key(0), _autoregression(np.array([0.9, 1.0, 1.0])), times)[1]

    def evidence(key: jax.Array, p: jax.Array) -> jax.Array:
        prior = dist.Normal(jnp.zeros(_COLUMNS), p[0])
        model = smcjax.Model(prior, lambda x: dist.Normal(features @ x, p[1]).log_prob(y))
        return smcjax.sample(key, model).log_evidence

    def exact_evidence(p: jax.Array) -> jax.Array:
        return _log_normal(y, p[0] ** 2 * features @ features.T, p[1])

    def likelihood(key: jax.Array, p: jax.Array) -> jax.Array:
        return ssm.particle_filter(key, _autoregression(p), series, particles).log_likelihood

    def exact_likelihood(p: jax.Array) -> jax.Array:
        lags = np.subtract.outer(np.arange(times), np.arange(times))
        factor = p[1] * jnp.tril(p[0] ** abs(lags))
        return _log_normal(series, factor @ factor.T, p[2])

    return [
        _row("log Z of a regression", evidence, exact_evidence, [2.0, 1.5], runs),
        _row("a filter's log-likelihood", likelihood, exact_likelihood, [0.7, 0.8, 0.8], runs),
    ]


def _autoregression(p: Any) -> ssm.Model:
    return ssm.Model(
        lambda: dist.Normal(0.0, p[1]),
        lambda x, t: dist.Normal(p[0] * x, p[1]),
        lambda x, t: dist.Normal(x, p[2]),
    )


def _log_normal(y: Any, covariance: jax.Array, noise: jax.Array) -> jax.Array:
    return dist.MultivariateNormal(0.0, covariance + noise**2 * jnp.eye(len(y))).log_prob(y)


def _row(name: str, estimate: Callable, exact: Callable, at: list[float], runs: int) -> Row:
    build = partial(Contender.compiled, name)
    value, both = (build(f, jnp.array(at)) for f in (estimate, jax.value_and_grad(estimate, 1)))
    interleave([value, both], runs)
    errors = np.array([x[1] for x in both.outputs]) / jax.grad(exact)(jnp.array(at)) - 1
    return {
        "gradient_of": name,
        "value_seconds": value.median_seconds,
        "cost_ratio": float(np.median(np.divide(both.seconds, value.seconds))),
        "compile_ratio": both.compile_seconds / value.compile_seconds,
        "worst_relative_error_of_the_mean": float(abs(errors.mean(axis=0)).max()),
        "worst_relative_spread": float(errors.std(axis=0).max()),
    }
