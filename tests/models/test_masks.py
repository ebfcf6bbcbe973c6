"""Latent sites that an array masks."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from tests.support import KEY, assert_evidence, assert_mean

SEEN = np.array([0.3, 1.2, 2.0])


def imputing(mask):
    mu = numpyro.sample("mu", dist.Normal())
    missing = numpyro.sample("missing", dist.Normal(mu).expand([3]).mask(mask))
    numpyro.sample("x", dist.Normal(mu), obs=jnp.concatenate([SEEN, missing[:2]]))


@pytest.mark.parametrize("mask", [np.zeros(3, bool), np.array([False, False, True])])
def test_an_entry_that_is_read_has_a_flat_prior_and_the_others_keep_theirs(mask):
    result = smcjax.sample(KEY, smcjax.from_numpyro(imputing, mask))
    assert_evidence(result, stats.multivariate_normal(cov=np.eye(3) + 1).logpdf(SEEN))
    assert_mean(result, np.ones(3), lambda x: (x["missing"] - x["mu"]) ** 2, max_se=0.05)
