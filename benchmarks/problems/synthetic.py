"""Awkward shapes whose evidence follows from a formula or a one-dimensional integral."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import smcjax
from benchmarks.problems.problem import Problem


def log_integral(log_density: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> float:
    """The midpoint rule on a fine grid."""
    count = 200_000
    grid = low + (high - low) * (np.arange(count) + 0.5) / count
    return float(special.logsumexp(log_density(grid)) + np.log((high - low) / count))


def edge() -> Problem:
    """A bounded parameter pressed against its bound."""
    model = smcjax.Model(dist.Uniform(), lambda x: dist.Normal(x).log_prob(5.0))
    return Problem(model, log_integral(stats.norm(5).logpdf, 0, 1), {"x": 0.7832})


def cauchy() -> Problem:
    """Heavy tails, and in each coordinate a prior and a datum that conflict."""
    model = smcjax.Model(dist.Cauchy(jnp.zeros(2)), lambda x: dist.Cauchy(x).log_prob(8.0))
    return Problem(model, 2 * stats.cauchy(scale=2).logpdf(8), {})


def banana() -> Problem:
    """A thin curved ridge."""
    model = smcjax.Model(
        dist.Normal(jnp.zeros(2), jnp.array([1.0, 3.0])),
        lambda x: dist.Normal(x[1] - x[0] ** 2, 0.1).log_prob(0.0),
    )
    ridge = stats.norm(scale=np.hypot(3, 0.1))
    return Problem(
        model, log_integral(lambda x: stats.norm.logpdf(x) + ridge.logpdf(x**2), -9, 9), {}
    )


def modes(dimension: int, width: float) -> Problem:
    """Separated modes at -3 and 3 in every coordinate, of masses 0.1 and 0.9."""

    def log_likelihood(x: jax.Array) -> jax.Array:
        each = dist.Normal(jnp.array([[-3.0], [3.0]]), width).log_prob(x).sum(axis=1)
        return jax.nn.logsumexp(each + jnp.log(jnp.array([0.1, 0.9])))

    model = smcjax.Model(dist.Normal(jnp.zeros(dimension), 10.0), log_likelihood)
    log_evidence = dimension * stats.norm(scale=np.hypot(10, width)).logpdf(3)
    return Problem(model, log_evidence, {"x[0]": 2.4 / (1 + (width / 10) ** 2)})


def box() -> Problem:
    """Uniform noise: the likelihood is flat inside walls, and zero outside."""
    model = smcjax.Model(
        dist.Normal(jnp.zeros(3)), lambda x: jnp.where(jnp.abs(x - 1) < 0.75, 0.0, -jnp.inf)
    )
    inside = stats.truncnorm(0.25, 1.75)
    log_evidence = 3 * np.log(stats.norm.cdf(1.75) - stats.norm.cdf(0.25))
    return Problem(model, log_evidence, {"x[0]": inside.mean()})


def no_gradient() -> Problem:
    """Laplace noise about a square root that a loop finds, which JAX cannot differentiate."""

    def log_likelihood(x: jax.Array) -> jax.Array:
        root = jax.lax.while_loop(
            lambda r: jnp.any(r**2 - x > 1e-5 * x), lambda r: (r + x / r) / 2, 1 + x
        )
        return dist.Laplace(root, 0.1).log_prob(1.5)

    def log_density(x: np.ndarray) -> np.ndarray:
        return stats.laplace(1.5, 0.1).logpdf(np.sqrt(x)) - x

    model = smcjax.Model(dist.Exponential(jnp.ones(5)), log_likelihood)
    return Problem(model, 5 * log_integral(log_density, 0, 40), {})


def simplex() -> Problem:
    """Multinomial shares, some with no counts."""
    counts, prior = np.array([40, 12, 5, 2, 1, 0, 0, 0]), np.full(8, 0.7)
    model = smcjax.Model(dist.Dirichlet(jnp.asarray(prior)), lambda p: counts * jnp.log(p))

    def log_beta(shapes: np.ndarray) -> float:
        return special.gammaln(shapes).sum() - special.gammaln(shapes.sum())

    means = {f"x[{i}]": m for i, m in enumerate(stats.dirichlet(prior + counts).mean())}
    return Problem(model, log_beta(prior + counts) - log_beta(prior), means)


def skewed() -> Problem:
    """Poisson rates with few events."""
    counts = np.array([0, 0, 0, 1, 1, 2, 3, 5, 8, 20])
    model = smcjax.Model(
        dist.Gamma(jnp.ones(10), 0.2), lambda rates: dist.Poisson(rates).log_prob(counts)
    )
    means = {f"x[{i}]": (1 + count) / 1.2 for i, count in enumerate(counts)}
    return Problem(model, stats.nbinom(1, 0.2 / 1.2).logpmf(counts).sum(), means)


def funnel() -> Problem:
    """A centred hierarchy whose data allow the group spread to be near zero."""
    observed = np.linspace(-2, 2, 9)

    def hierarchy(y: Any) -> None:
        log_variance = numpyro.sample("log_variance", dist.Normal(0.0, 2.0))
        x = numpyro.sample("x", dist.Normal(jnp.zeros(9), jnp.exp(log_variance / 2)))
        numpyro.sample("y", dist.Normal(x), obs=y)

    def log_density(v: np.ndarray) -> np.ndarray:
        data = stats.norm(scale=np.sqrt(1 + np.exp(v))).logpdf(observed[:, None])
        return stats.norm(scale=2).logpdf(v) + data.sum(axis=0)

    log_evidence = log_integral(log_density, -20, 20)
    mean = np.exp(log_integral(lambda v: log_density(v) + np.log(v + 20), -20, 20) - log_evidence)
    model = smcjax.from_numpyro(hierarchy, observed)
    return Problem(model, log_evidence, {"log_variance": mean - 20})


def regression(dimension: int) -> Problem:
    """A linear model with 100 observations of correlated predictors."""
    generator = np.random.default_rng(dimension)
    features = generator.normal(size=(100, dimension)) + generator.normal(size=(100, 1))
    features /= np.sqrt(dimension)
    covariance = features @ features.T + np.eye(100)
    observed = np.linalg.cholesky(covariance) @ generator.normal(size=100)
    model = smcjax.Model(
        dist.Normal(jnp.zeros(dimension)),
        lambda x, features, y: dist.Normal(features @ x).log_prob(y),
        args=(features, observed),
    )
    means = features.T @ np.linalg.solve(covariance, observed)
    log_evidence = stats.multivariate_normal(cov=covariance).logpdf(observed)
    return Problem(model, log_evidence, {f"x[{i}]": mean for i, mean in enumerate(means)})
