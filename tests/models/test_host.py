"""Likelihoods and simulators in plain NumPy."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax import abc, on_host
from smcjax._models import gradient_obstacle
from tests.support import (
    COUNTS,
    KEY,
    SKEWED_LOG_EVIDENCE,
    SKEWED_MEAN,
    WALK,
    assert_evidence,
    assert_mean,
)

# Kernels know nothing of this prior's bound, so they propose beyond it.
PRIOR = smcjax.Prior(
    lambda key: jax.random.gamma(key, 2.0), lambda x: jnp.where(x > 0, jnp.log(x) - x, -jnp.inf)
)


def one_point(rate, counts):
    return counts.sum() * math.log(rate) - counts.size * rate  # raises unless the rate is positive


def many_terms(rates, counts):
    assert rates.dtype == counts.dtype == np.float64 and rates.min() > 0
    return stats.poisson.logpmf(counts, rates[:, None])


def assert_right(function, **options):
    result = smcjax.sample(KEY, smcjax.Model(PRIOR, function, args=(COUNTS,)), 5000, **options)
    assert_mean(result, SKEWED_MEAN)
    assert_evidence(result, SKEWED_LOG_EVIDENCE, max_se=0.2)


@pytest.mark.slow
def test_the_default_sampler_never_sends_what_the_prior_excludes():
    assert_right(on_host(one_point))


@pytest.mark.slow
def test_batches_of_terms_on_threads():
    with ThreadPoolExecutor(2) as threads:
        function = on_host(many_terms, batched=True, executor=threads, returns=COUNTS)
        assert_right(function, path=smcjax.paths.data_tempering(4), **WALK)


@pytest.mark.slow
def test_processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        prior, function = dist.Uniform(0.0, 3.0), on_host(np.log, executor=processes)
        assert_mean(smcjax.sample(KEY, smcjax.Model(prior, function), 5000, **WALK), 2, max_se=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
def test_a_simulator(batched):
    model = abc.Model(
        dist.Uniform(), on_host(lambda rng, x: rng.binomial(10, x), batched=batched), 3
    )
    result = abc.population_monte_carlo(KEY, model)
    assert_mean(result, 4 / 12)
    assert_evidence(result, -np.log(11))


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda x: 1 / 0, ZeroDivisionError, "(?s)division by zero.*called <lambda> at"),
        (lambda x: [x, x], ValueError, r"shape \(2,\), not numbers of shape \(\)"),
        (lambda x: None, ValueError, "returned object"),
    ],
)
def test_errors_come_back_as_themselves(function, error, message):
    with pytest.raises(error, match=message):
        smcjax.sample(KEY, smcjax.Model(dist.Normal(), on_host(function)), 100, **WALK)


def test_64_bits_that_are_turned_on_for_a_while(x64):
    def log_likelihood(x):
        return -0.5 * ((x["real"] - 1) / 1e-9) ** 2 + 0 * x["count"]

    prior = {"real": dist.Normal(1.0, 1e-9), "count": dist.Poisson(2.0)}
    model = smcjax.Model(prior, smcjax.on_host(log_likelihood, batched=True))
    assert_evidence(smcjax.sample(KEY, model, 4000, refine=False), -np.log(2) / 2)
    assert gradient_obstacle(model._joint)
