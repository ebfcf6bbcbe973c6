"""Truncated densities whose location lies far beyond the cut."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import smcjax
from smcjax._models import forms
from tests.support import KEY, assert_evidence

FAMILIES = {dist.Normal: stats.norm, dist.Logistic: stats.logistic, dist.Laplace: stats.laplace}
log_prob = jax.jit(forms.log_prob)


@pytest.mark.parametrize("family", FAMILIES)
@given(st.floats(-120, 20, width=32), st.floats(0.125, 3, width=32))
def test_either_side(family, location, value):
    exact = FAMILIES[family](location, 2)
    wanted = pytest.approx(exact.logpdf(value) - exact.logsf(0), rel=1e-5, abs=2e-3)
    assert log_prob(dist.TruncatedDistribution(family(location, 2.0), low=0.0), value) == wanted
    assert log_prob(dist.TruncatedDistribution(family(-location, 2.0), high=0.0), -value) == wanted


@pytest.mark.parametrize("family", FAMILIES)
def test_near_the_cut_it_agrees_with_numpyro_through_masks_and_gradients(family):
    def total(parameters, read):
        law = dist.TruncatedDistribution(family(*parameters), low=0.5).expand([3])
        return read(law.mask(np.array([True, False, True])), np.array([0.7, np.nan, 2.0])).sum()

    reads = forms.log_prob, lambda law, value: law.log_prob(value)
    own, theirs = (jax.value_and_grad(total)(np.array([-0.3, 1.5]), x) for x in reads)
    np.testing.assert_allclose(np.hstack(own), np.hstack(theirs), 1e-4, 1e-5)


def test_a_posterior_that_lies_where_numpyros_density_is_infinite():
    """A Laplace law that is cut above its location is exponential, wherever that is."""
    y = np.array([0.3, 1.1, 0.2, 2.5, 0.7])

    def function():
        location, rate = (
            numpyro.sample("location", dist.Normal(-100)),
            numpyro.sample("rate", prior),
        )
        law = dist.TruncatedDistribution(dist.Laplace(location, 1 / rate), low=0)
        numpyro.sample("y", law, obs=y)

    prior = dist.Exponential()
    result = smcjax.sample(KEY, smcjax.from_numpyro(function))
    assert result.trusted
    assert_evidence(result, special.gammaln(6) - 6 * np.log1p(y.sum()), max_se=0.01)
