from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from tests.support import (
    GAUSSIAN_LOG_EVIDENCE,
    KEY,
    PLAIN,
    assert_evidence,
    assert_mean,
    normal_terms,
)


class Pair(NamedTuple):
    rate: object
    rest: object


def test_particles_are_the_priors_pytree_in_the_constrained_space():
    custom = smcjax.Prior(
        lambda key: {"x": jax.random.normal(key)}, lambda v: normal_terms(v["x"], 0)
    )
    prior = Pair(dist.Gamma(2.0, 1.0), [custom, dist.Beta(2.0, 1.0).expand((2, 1))])

    def log_likelihood(p):
        return normal_terms(p.rest[0]["x"], 1.0) + dist.Poisson(p.rate).log_prob(3)

    result = smcjax.sample(KEY, smcjax.Model(prior, log_likelihood), 20_000, **PLAIN)
    shapes = jax.tree.map(lambda x: x.shape[1:], result.particles)
    assert shapes == Pair((), [{"x": ()}, (2, 1)])
    assert_evidence(result, GAUSSIAN_LOG_EVIDENCE + np.log(1 / 8))
    assert_mean(result, 2.5, lambda p: p.rate)
    assert_mean(result, 2 / 3, lambda p: p.rest[1])
    assert list(result.summary()) == ["rate", "rest.0.x", "rest.1[0,0]", "rest.1[1,0]"]


@pytest.mark.slow
def test_a_likelihood_without_a_gradient_gets_a_random_walk():
    def log_likelihood(x):
        return jax.lax.while_loop(lambda v: v > 0, lambda v: v - 1, normal_terms(x, 1.0))

    model = smcjax.Model(dist.Normal(), log_likelihood)
    assert_evidence(smcjax.sample(KEY, model), GAUSSIAN_LOG_EVIDENCE)
    with pytest.raises(ValueError, match=r"cannot differentiate.*random_walk"):
        smcjax.sample(KEY, model, kernel=smcjax.kernels.hmc())


@pytest.mark.parametrize(
    ("prior", "log_likelihood", "args", "error", "words"),
    [
        (dist.Normal, jnp.sin, (), TypeError, "prior must be a NumPyro distribution"),
        ({"a": dist.Normal(), "b": 1.0}, jnp.sin, (), TypeError, "'b' is a float"),
        ({}, jnp.sin, (), ValueError, "prior is empty"),
        (smcjax.Prior(lambda key: {"z": 1j}, jnp.sin), jnp.sin, (), TypeError, "'z' has type comp"),
        (smcjax.Prior(lambda key: jnp.ones(2), jnp.sin), jnp.sum, (), ValueError, r"shape \(2,\)"),
        (dist.Normal(), 1.0, (), TypeError, "log_likelihood must be a function"),
        (dist.Normal(), lambda x: None, (), TypeError, "must return an array"),
        (dist.Normal(), lambda x: x > 0, (), TypeError, "returned bool"),
        (dist.Normal(), jnp.add, (np.ones((3, 3)),), ValueError, r"returned shape \(3, 3\)"),
        (dist.Normal(), jnp.add, np.ones(3), TypeError, r"args=\(data,\)"),
        (dist.Normal(), jnp.add, (np.ma.ones(3),), TypeError, "lose its mask"),
    ],
)
def test_a_mistaken_model_is_refused_at_once(prior, log_likelihood, args, error, words):
    with pytest.raises(error, match=words):
        smcjax.Model(prior, log_likelihood, args)
