"""Posteriors on which a sampler can be wrong and look right: ridges, funnels and unequal modes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import smcjax
from benchmarks.problems.problem import Problem


def _box(low: float, high: float, dimension: int) -> dist.Distribution:
    return dist.Uniform(jnp.full(dimension, low), high)


def rosenbrock() -> Problem:
    """A curved ridge in ten dimensions, with a second mode of mass 0.025 (Lange's nautilus)."""

    def log_likelihood(x: jax.Array) -> jax.Array:
        return -jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Problem(smcjax.Model(_box(-5, 5, 10), log_likelihood), -43.1084, {"x[9]": 0.558})


def funnel_terms(x: Any, numbers: Any = jnp) -> Any:
    """The correlated funnel's log-likelihood, over the last axis, in NumPy or in JAX."""
    first, rest, count = x[..., 0], x[..., 1:], x.shape[-1] - 1
    centre, along = rest.mean(axis=-1), 0.05 + 0.95 * count
    squares = ((rest - centre[..., None]) ** 2).sum(axis=-1) / 0.05 + count * centre**2 / along
    constant = (count + 1) * np.log(2 * np.pi / 400) + (count - 1) * np.log(0.05) + np.log(along)
    return -(first**2 + count * first + squares * numbers.exp(-first) + constant) / 2


def correlated_funnel(on_host: bool = False) -> Problem:
    """A funnel in twenty dimensions that only the likelihood knows of (Lange's nautilus)."""
    hosted: Any = smcjax.on_host(lambda x: funnel_terms(x, np), batched=True)
    model = smcjax.Model(_box(-10, 10, 20), hosted if on_host else funnel_terms)
    return Problem(model, -0.0004, {"x[0]": 0.0})


def egg_box() -> Problem:
    """Eighteen sharp modes, some cut by the prior's edges (dynesty)."""
    model = smcjax.Model(_box(0, 10 * np.pi, 2), lambda x: (2 + jnp.prod(jnp.cos(x / 2))) ** 5)
    return Problem(model, 235.856, {"x[0]": 5 * np.pi}, reference_se=0.0003)


def normal_modes(dimension: int, spread: float, shares: Any, centres: Any, widths: Any) -> Problem:
    """A normal prior, and a likelihood that mixes spherical normals along the diagonal."""
    shares, centres, widths = map(np.array, (shares, centres, widths))
    prior = dist.Normal(jnp.zeros(dimension), spread)
    masses = np.log(shares) + dimension * stats.norm.logpdf(centres, 0, np.hypot(spread, widths))
    log_evidence = np.logaddexp.reduce(masses)
    mean = np.exp(masses - log_evidence) @ (centres / (1 + (widths / spread) ** 2))
    model = smcjax.Model(prior, _mixed, args=(shares, centres, widths))
    return Problem(model, log_evidence, {"x[0]": mean})


def _mixed(x: jax.Array, shares: jax.Array, centres: jax.Array, widths: jax.Array) -> jax.Array:
    each = dist.Normal(centres, widths).log_prob(x[:, None]).sum(axis=0)
    return jax.nn.logsumexp(each + jnp.log(shares))


def unequal_modes() -> Problem:
    """Two modes in 24 dimensions. The narrow one's basin holds 4% of the prior."""
    return normal_modes(24, 5.0, [0.4, 0.6], [2.0, -2.0], [0.35, 0.45])


def spike() -> Problem:
    """A narrow peak on a broad one, which holds most of the mass."""
    return normal_modes(10, 3.0, [0.1, 0.9], [0.0, 0.0], [1.0, 0.1])


def rings() -> Problem:
    """Two rings of equal mass, the second fifty times smaller and lying across the first."""

    def ring(x: jax.Array, radius: float, width: float) -> jax.Array:
        return dist.Normal(radius, width).log_prob(jnp.hypot(*x)) - np.log(2 * np.pi * radius)

    def log_likelihood(x: jax.Array) -> jax.Array:
        return jnp.logaddexp(ring(x, 0.5, 0.01), ring(x + np.array([0.5, 0]), 0.01, 0.001))

    return Problem(smcjax.Model(_box(-1, 1, 2), log_likelihood), -np.log(2), {"x[0]": -0.25})


def batting() -> Problem:
    """A beta hierarchy, some of whose prior draws round to 0 or 1."""

    def hierarchy(hits: Any) -> None:
        mean = numpyro.sample("m", dist.Uniform())
        size = numpyro.sample("kappa", dist.Pareto(1.0, 1.5))
        with numpyro.plate("players", len(hits)):
            chances = numpyro.sample("p", dist.Beta(mean * size, (1 - mean) * size))
            numpyro.sample("hits", dist.Binomial(45, chances), obs=hits)

    model = smcjax.from_numpyro(hierarchy, np.array([18, 15, 12, 10, 7]))
    return Problem(model, -18.821, {}, reference_se=0.0005)
