"""Discrete and mixed models, with no kernel chosen."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import smcjax
from tests.support import KEY, assert_evidence, assert_mean, both_moves, normal_terms


def assert_sum(result, states, log_joint, fn=None, max_se=0.02):
    """Compare with a sum over all states."""
    assert_evidence(result, logsumexp(log_joint))
    assert_mean(result, softmax(np.float64(log_joint)) @ states, fn, max_se)


@both_moves()
def test_a_discrete_site(move):
    def program():
        trials = numpyro.sample("n", dist.DiscreteUniform(1, 12))
        numpyro.sample("y", dist.Binomial(trials, 0.5), obs=3)

    result = smcjax.sample(KEY, smcjax.from_numpyro(program), move=move)
    assert jnp.issubdtype(result.particles["n"].dtype, jnp.integer)
    assert_evidence(result, -1.8390)
    assert_mean(result, 6.634, lambda x: x["n"], max_se=0.04)
    assert result.summary()["n"]["mean"] == pytest.approx(6.634, abs=0.15)


@pytest.mark.slow
def test_a_count_far_beyond_every_prior_draw():
    model = smcjax.Model(dist.Poisson(3.0), lambda n: normal_terms(n, 40.0, 2.0))
    states = np.arange(100)
    log_joint = stats.poisson(3).logpmf(states) + stats.norm(40, 2).logpdf(states)
    assert_sum(smcjax.sample(KEY, model), states, log_joint, max_se=0.03)


def switches(chances, effects):
    return smcjax.Model(dist.Bernoulli(np.array(chances)), jnp.dot, (effects,))


@pytest.mark.slow
def test_a_probability_of_one_pins_its_value():
    result = smcjax.sample(KEY, switches([1.0, 0.5], [-20.0, 1.0]))
    assert_sum(result, np.array([[1, 0], [1, 1]]), np.array([-20, -19]) - np.log(2))


@pytest.mark.slow
def test_a_state_that_only_the_kernel_finds_is_flagged_and_a_schedule_cures_it():
    model, truth = (
        switches([1e-7, 0.5], [30.0, 1.0]),
        np.log(1 + 1e-7 * np.exp(30)) + np.log((1 + np.e) / 2),
    )
    with pytest.warns(smcjax.SamplingWarning, match="weights had missed"):
        assert smcjax.sample(KEY, model, path=smcjax.paths.tempering()).flags & smcjax.Flag.DRIFT
    result = smcjax.sample(KEY, model, path=smcjax.paths.tempering(schedule=np.linspace(0, 1, 31)))
    assert_evidence(result, truth)
    assert_evidence(smcjax.sample(KEY, model), truth)


def test_counts_with_a_fixed_sum():
    shares, wanted = np.array([0.5, 0.3, 0.2]), np.array([2.0, 3.0, 15.0])
    model = smcjax.Model(dist.Multinomial(20, shares), normal_terms, (wanted,))
    states = np.array([n for n in itertools.product(range(21), repeat=3) if sum(n) == 20])
    log_joint = stats.multinomial(20, shares).logpmf(states) + normal_terms(states, wanted).sum(1)
    assert_sum(smcjax.sample(KEY, model), states, log_joint)


@pytest.mark.slow
def test_a_permutation():
    prior = smcjax.Prior(
        lambda key: jax.random.permutation(key, 6),
        lambda x: jnp.where(jnp.all(jnp.sort(x) == jnp.arange(6)), -np.log(720), -jnp.inf),
    )
    model = smcjax.Model(prior, lambda x: normal_terms(x, jnp.arange(6.0)))
    states = np.array(list(itertools.permutations(range(6))))
    log_joint = normal_terms(states, np.arange(6)).sum(axis=1) - np.log(720)
    assert_sum(smcjax.sample(KEY, model), states, log_joint)


def test_labels_beside_a_real_parameter(options):
    readings = np.array([2.5, 0.1, 3.0, 1.2])

    def program(readings):
        shift = numpyro.sample("shift", dist.Normal(0.0, 2.0))
        with numpyro.plate("readings", len(readings)):
            labels = numpyro.sample("labels", dist.Bernoulli(0.3))
            numpyro.sample("y", dist.Normal(shift * labels, 0.5), obs=readings)

    states = np.array(list(itertools.product([0, 1], repeat=4)))
    log_joint = stats.bernoulli(0.3).logpmf(states).sum(axis=1) + [
        stats.multivariate_normal(cov=4 * np.outer(z, z) + np.eye(4) / 4).logpdf(readings)
        for z in states
    ]
    result = smcjax.sample(KEY, smcjax.from_numpyro(program, readings), **options)
    shifts = 4 * states @ readings / (1 / 4 + 4 * states.sum(axis=1))
    both = np.column_stack([states, shifts])
    assert_sum(result, both, log_joint, lambda x: jnp.append(x["labels"], x["shift"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": smcjax.kernels.random_walk()}, "only discrete ones"),
        ({"start": "laplace"}, "is discrete"),
        ({"recycle": smcjax.estimators.recycling()}, "needs real parameters"),
    ],
)
def test_options_for_real_parameters_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        smcjax.Sampler(smcjax.Model(dist.Poisson(3.0), normal_terms, (1.0,)), **options)
