"""Reference problems with known answers, each defined once."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import smcjax
from benchmarks.data import data_file
from examples.boarding_school import IN_BED, sir

LOGISTIC_LOG_EVIDENCE = {"sonar": -125.45, "pima": -392.868}


class Problem(NamedTuple):
    """A model, and what is known of its posterior. Means are keyed as in `Result.summary`."""

    model: smcjax.Model
    log_evidence: float | None
    means: dict[str, float]


class Logistic(NamedTuple):
    """Logistic regression as in Dau and Chopin 5.1, in a form that every contender can use."""

    signed_features: np.ndarray  # each row times +1 or -1, by its label
    prior_scale: np.ndarray

    @classmethod
    def load(cls, name: str) -> "Logistic":
        """Scale the predictors to mean 0 and standard deviation 0.5, and add an intercept."""
        table = np.loadtxt(data_file(f"{name}.csv"), delimiter=",", skiprows=1)
        predictors, signs = table[:, :-1], 2 * table[:, -1:] - 1
        scaled = 0.5 * (predictors - predictors.mean(axis=0)) / predictors.std(axis=0)
        features = np.column_stack([np.ones(len(table)), scaled])
        return cls(signs * features, np.array([20.0] + [5.0] * scaled.shape[1]))

    def model(self) -> smcjax.Model:
        prior = dist.Normal(0.0, jnp.asarray(self.prior_scale))
        return smcjax.Model(prior, logistic_terms, args=(jnp.asarray(self.signed_features),))


def logistic_terms(coefficients: jax.Array, signed_features: jax.Array) -> jax.Array:
    """The log-likelihood of each observation."""
    return jax.nn.log_sigmoid(signed_features @ coefficients)


def logistic(name: str) -> Problem:
    return Problem(Logistic.load(name).model(), LOGISTIC_LOG_EVIDENCE[name], {})


def boarding_school() -> Problem:
    means = {"gamma": 0.542, "beta": 1.735, "phi": 0.137}
    return Problem(smcjax.from_numpyro(sir, IN_BED), -67.240, means)


def eight_schools() -> Problem:
    entry = json.loads(data_file("posteriordb.json").read_text())["eight_schools"]
    names = [f"theta[{school}]" for school in range(8)] + ["mu", "tau"]  # posteriordb counts from 1
    model = smcjax.from_numpyro(_eight_schools, entry["data"]["y"], entry["data"]["sigma"])
    return Problem(model, None, dict(zip(names, entry["mean"], strict=True)))


def _eight_schools(effects: Any, errors: Any) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = numpyro.sample("tau", dist.HalfCauchy(5.0))
    with numpyro.plate("schools", len(effects)):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("effects", dist.Normal(theta, errors), obs=effects)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "sir": boarding_school,
    "eight_schools": eight_schools,
    "pima": lambda: logistic("pima"),
    "sonar": lambda: logistic("sonar"),
}
