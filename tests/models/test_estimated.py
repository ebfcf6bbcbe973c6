"""Pseudo-marginal SMC, with noise that depends on the parameter."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax import kernels, moves, paths
from tests.support import KEY, WALK, assert_evidence, assert_mean, assert_unbiased, frozen_runs

DATA = np.array([1.0, 2.0, 0.5, 1.5])
LOG_EVIDENCE = stats.multivariate_normal(cov=np.eye(4) + 1).logpdf(DATA)


def estimate(key, x, y):
    spread = jax.nn.sigmoid(3.0 * (x - 1))
    return dist.Normal(x).log_prob(y) + spread * jax.random.normal(key, y.shape) - spread**2 / 2


def noisy(prior=None):
    return smcjax.from_estimator(prior or dist.Normal(), estimate, args=(DATA,))


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(options, marks=pytest.mark.slow)
        for options in (
            {},
            {"path": paths.data_tempering()},
            {"path": paths.data_tempering(3), "move": moves.resample_move(20), **WALK},
            {"start": dist.Normal(1.0, 2.0), **WALK},
            {"kernel": kernels.metropolis(lambda key, x: x + jax.random.normal(key))},
            {"kernel": kernels.cycle(kernels.random_walk(), kernels.copula())},
        )
    ],
)
def test_the_posterior_and_the_evidence_are_exact(options):
    result = smcjax.sample(KEY, noisy(), 40_000, **options)
    assert_mean(result, 1.0)
    assert_mean(result, 0.2, lambda x: (x - 1) ** 2)
    assert_evidence(result, LOG_EVIDENCE)


@pytest.mark.slow
def test_a_discrete_parameter():
    values = np.arange(4)
    masses = stats.binom(3, 0.5).pmf(values) * stats.norm.pdf(DATA, values[:, None]).prod(axis=1)
    result = smcjax.sample(KEY, noisy(dist.Binomial(3, 0.5)))
    assert_mean(result, np.average(values, weights=masses))
    assert_evidence(result, np.log(masses.sum()))


@pytest.mark.slow
def test_frozen_runs_are_unbiased():
    runs = frozen_runs(noisy(), move=moves.resample_move(3))
    assert_unbiased(jnp.exp(runs.log_evidence - LOG_EVIDENCE), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": kernels.mala()}, "needs gradients, but the likelihood is an estimate"),
        ({"start": "laplace"}, "needs gradients, but the likelihood is an estimate"),
        ({"path": paths.tempering(final=0.5)}, "unbiased only at the power 1"),
        ({"path": paths.levels(0.0)}, "unbiased only at the power 1"),
        ({"kernel": kernels.gibbs(lambda key, x, power: x)}, "Take a Metropolis kernel"),
    ],
)
def test_parts_that_need_an_exact_likelihood_are_refused(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        smcjax.sample(KEY, noisy(), **options)
