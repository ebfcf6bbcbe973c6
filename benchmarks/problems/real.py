"""Models of public data, with published or independently computed answers."""

import json
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy import stats

import smcjax
from benchmarks.data import data_file
from benchmarks.problems.problem import Problem
from benchmarks.problems.synthetic import log_integral
from examples.boarding_school import IN_BED, sir

# log Z and its standard error
_LOGISTIC = {
    "sonar": (-125.446, 0.001),
    "pima": (-392.868, 0.001),
    "eeg_eye_state": (-9847.63, 0.01),
}
_FACTORS = {1: (-1014.27, 0.005), 2: (-903.21, 0.01), 3: (-905.34, 0.01)}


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

    @classmethod
    def simulate(cls, count: int, dimension: int) -> "Logistic":
        """Data of any size, from the model itself with a standard normal prior."""
        rng = np.random.default_rng(0)
        features = rng.normal(size=(count, dimension)) / dimension**0.5
        signs = np.sign(features @ rng.normal(size=dimension) + rng.logistic(size=count))
        return cls(signs[:, None] * features, np.ones(dimension))

    def model(self) -> smcjax.Model:
        prior = dist.Normal(0.0, jnp.asarray(self.prior_scale))
        return smcjax.Model(prior, logistic_terms, args=(jnp.asarray(self.signed_features),))

    def draw(self, key: jax.Array, count: int) -> jax.Array:
        return self.prior_scale * jax.random.normal(key, (count, self.prior_scale.size))

    def log_prior(self, position: jax.Array) -> jax.Array:
        return -0.5 * jnp.sum((position / self.prior_scale) ** 2)

    def log_likelihood(self, position: jax.Array) -> jax.Array:
        return jnp.sum(logistic_terms(position, jnp.asarray(self.signed_features)))


def logistic_terms(coefficients: jax.Array, signed_features: jax.Array) -> jax.Array:
    """The log-likelihood of each observation."""
    return jax.nn.log_sigmoid(signed_features @ coefficients)


def logistic(name: str, start: str | None = None) -> Problem:
    log_evidence, error = _LOGISTIC[name]
    return Problem(Logistic.load(name).model(), log_evidence, {}, error, start)


def boarding_school() -> Problem:
    means = {"gamma": 0.542, "beta": 1.735, "phi": 0.137}
    return Problem(smcjax.from_numpyro(sir, IN_BED), -67.240, means, reference_se=0.0005)


def factor_analysis(num_factors: int) -> Problem:
    """The exchange-rate model of South et al. 4.1."""
    changes = np.loadtxt(data_file("exchange_rates.csv"), delimiter=",", skiprows=1)
    prior = {
        "diagonal": dist.HalfNormal(jnp.ones(num_factors)),
        "lower": dist.Normal(jnp.zeros(len(np.tril_indices(6, -1, num_factors)[0]))),
        "variances": dist.InverseGamma(jnp.full(6, 1.1), 0.05),
    }
    model = smcjax.Model(prior, _factor_terms, args=(changes.T @ changes, len(changes)))
    log_evidence, error = _FACTORS[num_factors]
    return Problem(model, log_evidence, {}, error)


def _factor_terms(x: dict[str, jax.Array], scatter: jax.Array, count: int) -> jax.Array:
    """Each currency given those before it. Elimination vectorises, where LAPACK would loop."""
    size, num_factors = len(scatter), len(x["diagonal"])
    places = np.zeros((size, num_factors), int)  # in (0, *diagonal, *lower)
    places[np.diag_indices(num_factors)] = 1 + np.arange(num_factors)
    places[np.tril_indices(size, -1, num_factors)] = 1 + num_factors + np.arange(len(x["lower"]))
    loadings = jnp.concatenate([jnp.zeros(1), x["diagonal"], x["lower"]])[places]
    covariance = jnp.diag(x["variances"]) + sum(jnp.outer(column, column) for column in loadings.T)
    terms = []
    for _ in range(size):
        variance, slopes = covariance[0, 0], covariance[1:, 0] / covariance[0, 0]
        terms.append(-(count * jnp.log(2 * np.pi * variance) + scatter[0, 0] / variance) / 2)
        covariance = covariance[1:, 1:] - jnp.outer(slopes, covariance[0, 1:])
        rows = scatter[1:] - jnp.outer(slopes, scatter[0])
        scatter = rows[:, 1:] - jnp.outer(rows[:, 0], slopes)
    return jnp.stack(terms)


def eight_schools_data() -> tuple[np.ndarray, np.ndarray]:
    data, _ = _posteriordb("eight_schools")
    return np.array(data["y"], float), np.array(data["sigma"], float)


def eight_schools() -> Problem:
    (effects, errors), (_, means) = eight_schools_data(), _posteriordb("eight_schools")

    def log_density(log_tau: np.ndarray) -> np.ndarray:
        """With mu and the schools integrated out."""
        precisions = 1 / (errors**2 + np.exp(2 * log_tau)[:, None])
        total, pull = 1 / 25 + precisions.sum(axis=1), precisions @ effects
        at_zero = stats.norm(scale=precisions**-0.5).logpdf(effects).sum(axis=1)
        prior = stats.halfcauchy(scale=5).logpdf(np.exp(log_tau)) + log_tau
        return prior + at_zero + (pull**2 / total - np.log(25 * total)) / 2

    model = smcjax.from_numpyro(schools, effects, errors)
    return Problem(model, log_integral(log_density, -20, 10), means)


def schools(effects: Any, errors: Any) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = numpyro.sample("tau", dist.HalfCauchy(5.0))
    with numpyro.plate("schools", len(effects)):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("effects", dist.Normal(theta, errors), obs=effects)


def kidiq() -> Problem:
    data, means = _posteriordb("kidiq")
    model = smcjax.from_numpyro(
        _kidiq, *(np.array(data[n], float) for n in ("mom_iq", "kid_score"))
    )
    return Problem(model, None, means, start="laplace")


def _kidiq(mom_iq: Any, kid_score: Any) -> None:
    beta = numpyro.sample("beta", dist.ImproperUniform(constraints.real, (), (2,)))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    numpyro.sample("kid_score", dist.Normal(beta[0] + beta[1] * mom_iq, sigma), obs=kid_score)


def garch() -> Problem:
    data, means = _posteriordb("garch")
    model = smcjax.from_numpyro(_garch, data["y"], float(data["sigma1"]))
    return Problem(model, None, means, start="laplace")


def _garch(y: Any, first_scale: Any) -> None:
    def flat(name: str, support: Any) -> jax.Array:
        return numpyro.sample(name, dist.ImproperUniform(support, (), ()))

    mu, alpha0 = flat("mu", constraints.real), flat("alpha0", constraints.positive)
    alpha1 = flat("alpha1", constraints.unit_interval)
    beta1 = flat("beta1", constraints.interval(0.0, 1 - alpha1))

    def advance(variance: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        return alpha0 + alpha1 * (value - mu) ** 2 + beta1 * variance, variance

    _, variances = jax.lax.scan(advance, first_scale**2, y)
    numpyro.sample("y", dist.Normal(mu, jnp.sqrt(variances)), obs=y)


def _posteriordb(name: str) -> tuple[dict[str, Any], dict[str, float]]:
    """The data and the reference means, with indices counted from 0."""
    entry = json.loads(data_file("posteriordb.json").read_text())[name]
    names = [re.sub(r"(?<=\[)\d+", lambda i: str(int(i[0]) - 1), name) for name in entry["names"]]
    return entry["data"], dict(zip(names, entry["mean"], strict=True))
