import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcjax
from smcjax import Status, kernels
from tests.support import (
    GAUSSIAN_LOG_EVIDENCE,
    KEY,
    PLAIN,
    assert_evidence,
    assert_mean,
    gaussian,
    normal_terms,
)

QUICK = {"num_particles": 10_000, "kernel": kernels.random_walk(), "refine": False}
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


def test_a_start_that_is_not_the_prior():
    result = smcjax.sample(KEY, gaussian(), start=dist.Normal(2.0, 2.0))
    assert_evidence(result, GAUSSIAN_LOG_EVIDENCE)
    assert abs(result.smc_log_evidence - GAUSSIAN_LOG_EVIDENCE) < 4 * result.smc_log_evidence_se
    assert_mean(result, 0.5)


@pytest.mark.slow
def test_a_start_may_spill_over_a_support_that_depends_on_another_site():
    def model():
        a = numpyro.sample("a", dist.Uniform(0, 1))
        numpyro.factor("likelihood", jnp.log(numpyro.sample("b", dist.Uniform(0, a))))

    start = {"a": dist.Normal(0.7, 0.4), "b": dist.Exponential(2.0)}
    result = smcjax.sample(KEY, smcjax.from_numpyro(model), start=start, **PLAIN)
    assert_evidence(result, np.log(1 / 4))
    assert_mean(result, [2 / 3, 4 / 9], lambda x: jnp.stack([x["a"], x["b"]]))


def test_a_start_that_cuts_the_posterior_off_warns():
    with pytest.warns(smcjax.SamplingWarning, match="start rules out points"):
        smcjax.sample(KEY, gaussian(), start=dist.Exponential(), **QUICK)


@pytest.mark.parametrize("start", ["laplace", {"mu": dist.Cauchy(50, 9), "rate": dist.LogNormal()}])
def test_improper_priors_run_from_a_start(start):
    def model():
        mu = numpyro.sample("mu", FLAT)
        rate = numpyro.sample("rate", dist.Exponential().mask(False))
        numpyro.sample("y", dist.Normal(mu, 0.1), obs=50.0)
        numpyro.sample("counts", dist.Poisson(rate), obs=jnp.array([1, 3]))

    result = smcjax.sample(KEY, smcjax.from_numpyro(model), start=start, **QUICK)
    assert_evidence(result, special.gammaln(5) - np.log(2**5 * 6))
    assert_mean(result, [50, 2.5], lambda x: jnp.stack([x["mu"], x["rate"]]), max_se=0.05)
    assert (result.num_stages == 1) == (start == "laplace")


def _shaped(x, scale, slope, gap):
    """By its arguments: sharp, flat in one direction, unbounded, or with a saddle at the origin."""
    return normal_terms(jnp.sqrt(x[0] ** 2 + 1e-2), gap, 0.3) - (scale * x[1]) ** 2 + slope * x[1]


def from_laplace(*args):
    model = smcjax.Model(FLAT.expand([2]), _shaped, args)
    return smcjax.sample(KEY, model, start="laplace", **QUICK)


@pytest.mark.parametrize("args", [(0.0, 0.0, 0.0), (0.0, 1.0, 0.0)])
def test_no_mode_is_a_failure(args):
    with pytest.raises(smcjax.SamplingError, match="found no mode") as caught:
        from_laplace(*args)
    assert caught.value.result.status == Status.NO_MODE and caught.value.result.num_stages == 0


@pytest.mark.parametrize(("scale", "gap"), [(1e3, 0.0), (1.0, 0.6)])
def test_laplace_copes_with_bad_scaling_and_a_saddle(scale, gap):
    grid = np.linspace(-5, 5, 10_001)
    first = np.trapezoid(stats.norm(gap, 0.3).pdf(np.hypot(grid, 0.1)), grid)
    assert_evidence(from_laplace(scale, 0.0, gap), np.log(first * np.sqrt(np.pi) / scale))


def test_laplace_needs_gradients():
    model = smcjax.Model(dist.Normal(), lambda x: jax.lax.while_loop(jnp.isnan, jnp.sin, x))
    with pytest.raises(ValueError, match=r'start="laplace" needs gradients.*a distribution'):
        smcjax.Sampler(model, start="laplace")


@pytest.mark.slow
def test_separable_classes_have_no_mode():
    signed = jnp.array([[1.0, 0.2], [0.5, -0.4], [0.8, 1.0]])
    model = smcjax.Model(FLAT.expand([2]), lambda x: jax.nn.log_sigmoid(signed @ x))
    with pytest.raises(smcjax.SamplingError, match="found no mode"):
        smcjax.sample(KEY, model, start="laplace", **QUICK)


def test_a_start_on_a_simplex_must_lie_on_it():
    model = smcjax.Model(dist.Dirichlet(jnp.ones(3)), lambda p: jnp.log(p[0]))
    with pytest.raises(ValueError, match="'x' varies in 3 dimensions, but the parameter in 2"):
        smcjax.Sampler(model, start=dist.Uniform())
    result = smcjax.sample(KEY, model, start=dist.Dirichlet(jnp.array([1.5, 0.8, 1.0])), **QUICK)
    assert_evidence(result, np.log(1 / 3))
