import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax import paths
from tests.support import KEY, PLAIN, WALK, assert_evidence, assert_mean, both_moves, normal_terms

FEATURES = np.array([[3.0, 1.0], [-2.0, 4.0], [5.0, 5.0]])
RESPONSES = np.array([1.0, -3.0, 0.5])
LOG_EVIDENCE = stats.multivariate_normal(cov=FEATURES @ FEATURES.T + np.eye(3)).logpdf(RESPONSES)
MEAN = np.linalg.solve(FEATURES.T @ FEATURES + np.eye(2), FEATURES.T @ RESPONSES)


def scaled(t, features):
    prior = dist.Normal(jnp.zeros(2))
    return smcjax.Model(prior, lambda x, a: normal_terms(a @ x, RESPONSES), (t * features,))


def run(features=FEATURES, move=None):
    path, move = paths.custom(scaled, args=(features,)), move or smcjax.moves.waste_free(50)
    return smcjax.sample(KEY, scaled(1.0, FEATURES), 10_000, path=path, move=move, **PLAIN)


@both_moves()
def test_scaled_covariates_reach_the_posterior_in_steps_that_keep_half_the_ess(move):
    result = run(move=move)
    assert_evidence(result, LOG_EVIDENCE)
    assert_mean(result, MEAN)
    assert result.num_stages > 2
    np.testing.assert_allclose(result.history.ess[: result.num_stages - 1], 5000, rtol=0.15)


def test_a_path_that_ends_elsewhere_fails():
    with pytest.raises(smcjax.SamplingError, match="does not end at the model"):
        run(1.1 * FEATURES)


def test_a_numpyro_model_whose_noise_shrinks_by_a_schedule():
    def program(noise):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Exponential()), noise), obs=1.0)

    path = paths.custom(lambda t: smcjax.from_numpyro(program, 0.1 / t), schedule=[0.1, 0.3, 1])
    result = smcjax.sample(KEY, smcjax.from_numpyro(program, 0.1), 10_000, path=path, **WALK)
    np.testing.assert_allclose(result.history.temperature[:4], [0.1, 0.3, 1, np.nan])
    assert_evidence(result, stats.exponnorm(10, scale=0.1).logpdf(1))


def test_a_support_that_grows_fails():
    def cut(t):
        return smcjax.Model(dist.Normal(), lambda x, t: jnp.where(x > 1 - t, 0.0, -jnp.inf), (t,))

    with pytest.raises(smcjax.SamplingError, match="model_at allows points"):
        smcjax.sample(KEY, cut(1.0), 2000, path=paths.custom(cut, schedule=[0.5, 1]), **WALK)


@pytest.mark.slow
def test_a_gibbs_update_works_in_the_support_of_the_current_model():
    def shrinking(t):
        return smcjax.Model(dist.Uniform(0.0, 5 - 4 * t), lambda x, t: -4 * t * x, (t,))

    def draw(key, x, t):
        return -jnp.log1p(jax.random.uniform(key) * jnp.expm1(-4 * t * (5 - 4 * t))) / (4 * t)

    path, kernel = paths.custom(shrinking, schedule=[0.1, 0.3, 0.6, 1]), smcjax.kernels.gibbs(draw)
    result = smcjax.sample(KEY, shrinking(1.0), path=path, kernel=kernel, refine=False)
    assert_evidence(result, np.log(-np.expm1(-4) / 4), max_se=0.02)


def test_a_family_of_anything_else_is_refused():
    model = scaled(1.0, FEATURES)
    with pytest.raises(TypeError, match="What model_at returns"):
        smcjax.Sampler(model, path=paths.custom(lambda t: t))
    scalar = paths.custom(lambda t: smcjax.Model(dist.Normal(), normal_terms, (t,)))
    with pytest.raises(ValueError, match="model_at has the parameters"):
        smcjax.Sampler(model, path=scalar)
