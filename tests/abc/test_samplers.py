"""Whole runs on section 3.1 of Lee, whose answer is known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcjax
from benchmarks.problems import simulators
from smcjax import abc
from smcjax._core import Particles, Point, Population
from smcjax._models import layout_of
from smcjax.abc import _population
from tests.support import (
    KEY,
    assert_evidence,
    assert_honest,
    assert_mean,
    assert_unbiased,
    nothing_new,
)

EPSILON, MEAN, LOG_EVIDENCE = simulators.SCHEDULE[-1], 2.4972, -3.8187
SCHEDULE = simulators.SCHEDULE[9::10]
SAMPLERS = {
    "default": functools.partial(abc.sample, epsilon=EPSILON),
    "1-hit": functools.partial(abc.sample, epsilon=EPSILON, kernel=abc.one_hit()),
    "schedule": functools.partial(abc.sample, epsilon=SCHEDULE, kernel=abc.r_hit()),
    "simple": functools.partial(abc.sample, epsilon=EPSILON, kernel=abc.simple()),
    "waste-free": functools.partial(
        abc.sample, epsilon=EPSILON, num_particles=5000, move=smcjax.moves.waste_free()
    ),
    "population": functools.partial(abc.population_monte_carlo, epsilon=EPSILON),
    "scheduled population": functools.partial(abc.population_monte_carlo, epsilon=SCHEDULE),
    "rejection": functools.partial(abc.rejection, epsilon=EPSILON),
    "mcmc": functools.partial(abc.mcmc, epsilon=EPSILON, num_draws=200),
}


def test_the_reference_matches_the_published_one():
    grid, masses, log_evidence = simulators.normal_mean_posterior(EPSILON)
    assert (grid @ masses, log_evidence) == pytest.approx((MEAN, LOG_EVIDENCE), abs=1e-4)


@pytest.mark.parametrize("name", ["scheduled population", "rejection"])
def test_one_run(name):
    result = SAMPLERS[name](KEY, simulators.normal_mean())
    assert result.trusted and result.epsilon == np.float32(EPSILON)
    assert_mean(result, MEAN, max_se=0.05)
    assert_evidence(result, LOG_EVIDENCE)
    assert float(result.distinct_ess) == pytest.approx(1 / float(sum(result.weights**2)), rel=0.01)
    assert "simulations, tolerance 0.1427" in repr(result)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", SAMPLERS)
def test_estimates_are_right_and_errors_honest(name):
    def run(key):
        result = SAMPLERS[name](key, simulators.normal_mean())
        cost = result.num_simulations / result.num_simulations_needed
        return result.mean(), result.mean_se(), result.log_evidence, result.log_evidence_se, cost

    means, errors, logs, log_errors, costs = jax.lax.map(run, jax.random.split(KEY, 100))
    assert_unbiased(means, MEAN)
    assert_unbiased(np.exp(logs - LOG_EVIDENCE), 1)
    assert_honest(means, errors, MEAN)
    assert_honest(logs, log_errors, LOG_EVIDENCE)
    assert costs.min() >= 1 and costs.max() < 3


@pytest.mark.slow
def test_chains_come_back_as_traces():
    kernel = abc.simple(abc.random_walk(0.5))
    result = abc.mcmc(KEY, simulators.normal_mean(), 1.0, 2000, 20, kernel=kernel)
    moved = np.diff(result.particles.reshape(2000, 20), axis=0) != 0
    acceptance = float(result.history.acceptance[result.num_stages - 1])
    assert moved.mean() == pytest.approx(acceptance, abs=0.01)
    _, copies = np.unique(result.particles, return_counts=True)
    assert float(result.distinct_ess) == pytest.approx(40_000**2 / np.sum(copies**2), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [abc.sample, abc.population_monte_carlo])
def test_a_batch_of_data_sets_in_64_bits(sampler, x64):
    def run(key, datum):
        model = abc.Model(dist.Normal(), lambda key, x: x + jax.random.normal(key), datum)
        return sampler(key, model, 0.05)

    data = jnp.array([-1.0, 0.0, 2.0])
    results = jax.jit(jax.vmap(run))(jax.random.split(KEY, 3), data)
    assert results.particles.dtype == jnp.float64 and results.distinct_ess.shape == (3,)
    assert_mean(results, data / 2, max_se=0.05)


@pytest.mark.slow
def test_runs_pool():
    run = functools.partial(SAMPLERS["population"], model=simulators.normal_mean())
    runs = jax.vmap(run)(jax.random.split(KEY, 30))
    pooled = smcjax.pool(runs)
    assert_mean(pooled, MEAN, max_se=0.01)
    np.testing.assert_array_equal(pooled.distances, runs.distances.ravel())
    assert pooled.num_simulations_needed == runs.num_simulations_needed.sum()


def test_new_data_tolerances_and_budgets_compile_nothing():
    def run(datum, epsilon, budget):
        model = abc.Model(dist.Normal(0.0, 1.0), simulators._add_noise, datum)
        return abc.rejection(KEY, model, epsilon, max_simulations=budget)

    run(1.0, 0.5, 10**6)
    with nothing_new():
        run(2.0, 0.3, 10**7)


def test_the_mixture_of_population_monte_carlo_draws_from_its_density(monkeypatch):
    monkeypatch.setattr(_population, "_PAIRS_AT_ONCE", 7 * 50)  # chunks with a remainder
    prior = {"count": dist.Poisson(3.0), "x": dist.Normal(jnp.zeros(2))}
    layout = layout_of(abc.Model(prior, lambda key, x: 0.0, 0.0)._joint)
    rng = np.random.default_rng(0)
    centres = np.array([[1.0, 0.0], [2.0, 0.5]]) @ rng.normal(size=(2, 50)) + 100
    counts, weights = rng.poisson(3, (1, 50)), rng.dirichlet(np.full(50, 5))

    @jax.jit
    def run():
        particles = Particles(jnp.array(centres), *jnp.zeros((2, 50)), discrete=jnp.array(counts))
        mixture = _population.KernelMixture.around(
            Population(particles, jnp.log(weights), 50), layout
        )
        points = mixture.draw(KEY, 20_000)[0]
        return mixture, points, mixture.log_prob(Point(*points))

    mixture, (reals, integers), log_density = jax.device_get(run())
    covariance = mixture.spread.factor @ mixture.spread.factor.T
    np.testing.assert_allclose(covariance, 2 * np.cov(centres, aweights=weights), rtol=0.15)
    terms = stats.multivariate_normal(cov=covariance).logpdf(reals.T[:, None] - centres.T)
    terms += stats.dlaplace(1 / mixture.integer_scales[0]).logpmf(integers.T - counts)
    np.testing.assert_allclose(log_density, special.logsumexp(terms, 1, weights), atol=2e-3)
    narrow = stats.multivariate_normal(centres @ weights, covariance / 2).logpdf(reals.T)
    assert_unbiased(np.exp(narrow + stats.poisson(3).logpmf(integers[0]) - log_density), 1)
