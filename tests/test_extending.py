"""The additions of docs/extending.md, which use public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import smcjax


def test_a_kernel_in_thirty_lines():
    def tune(draws):
        return draws.std(axis=0) * draws.shape[1] ** (-1 / 6)

    def propose(key, here, scale):
        size_key, sign_key = jax.random.split(key)
        jump = scale * jax.random.normal(size_key, scale.shape)
        uphill = jax.random.bernoulli(sign_key, jax.nn.sigmoid(jump * here.gradient))
        return here.position + jnp.where(uphill, jump, -jump)

    def log_ratio(here, there, scale):
        jump = there.position - here.position
        back, forth = -jump * there.gradient, jump * here.gradient
        return jnp.sum(jax.nn.log_sigmoid(back) - jax.nn.log_sigmoid(forth))

    barker = smcjax.kernels.custom(propose, log_ratio, tune=tune, needs_gradient=True)
    counts = jnp.array([0, 3, 12, 1, 40])
    model = smcjax.Model(dist.Gamma(2.0).expand([5]), lambda x: dist.Poisson(x).log_prob(counts))
    result = smcjax.sample(jax.random.key(0), model, kernel=barker, refine=False)

    exact = dist.GammaPoisson(2.0).log_prob(counts).sum()
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se < 1
    np.testing.assert_array_less(abs(result.mean() - (2 + counts) / 2), 4 * result.mean_se())


def test_a_record_of_every_stage_in_twenty():
    def moments(particles, weights):
        mean = weights @ particles
        return {"mean": mean, "variance": weights @ (particles - mean) ** 2}

    model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x, 0.05).log_prob(1.0))
    options = {"kernel": smcjax.kernels.mala(), "refine": False}
    result = smcjax.sample(jax.random.key(0), model, record=moments, **options)

    count = int(result.num_stages)
    precisions = 1 + 400 * result.history.temperature[:count]
    np.testing.assert_allclose(result.records["variance"][:count], 1 / precisions, rtol=0.1)
    np.testing.assert_allclose(result.records["mean"][count - 1], result.mean(), rtol=1e-5)
    assert count > 2 and np.isnan(result.records["mean"][count:]).all()
