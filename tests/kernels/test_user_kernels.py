import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from benchmarks.problems import counting
from smcjax import kernels, moves, paths
from tests.support import KEY, assert_evidence, assert_honest, assert_mean, gaussian, normal_terms

READINGS = jnp.array([1.0, 3.0, 2.0, 2.5])
LOG_EVIDENCE = stats.multivariate_normal(cov=1 + np.eye(4)).logpdf(READINGS)


def conjugate_draw(key, x, temperature):
    powers = jnp.broadcast_to(temperature, READINGS.shape)
    precision = 1 + powers.sum()
    return (powers @ READINGS + jnp.sqrt(precision) * jax.random.normal(key)) / precision


@pytest.mark.parametrize(
    ("path", "reversible", "method"),
    [(paths.tempering(), False, "tukey_hanning"), (paths.data_tempering(), True, "geyer")],
)
def test_a_gibbs_update_is_told_its_target(path, reversible, method):
    model = smcjax.Model(dist.Normal(), normal_terms, (READINGS,))
    kernel = kernels.gibbs(conjugate_draw, reversible=reversible)
    result = smcjax.sample(KEY, model, path=path, kernel=kernel, refine=False)
    assert result.num_stages > 1 and result._final.errors.tracker.method == method
    assert_evidence(result, LOG_EVIDENCE, max_se=0.03)
    assert_mean(result, 1.7)


@pytest.mark.slow
def test_a_proposal_that_leaves_a_simplex_is_rejected_and_not_projected():
    def propose(key, p):
        shift_key, choice_key = jax.random.split(key)
        shift = 0.3 * jax.random.normal(shift_key, (3,))
        return p + jnp.where(jax.random.bernoulli(choice_key), shift - shift.mean(), shift)

    model = smcjax.Model(dist.Dirichlet(jnp.ones(3)), lambda p: jnp.log(3 * p[0] ** 2 * p[1]))
    result = smcjax.sample(KEY, model, 20_000, kernel=kernels.metropolis(propose), refine=False)
    assert_evidence(result, np.log(0.1))
    assert_mean(result, np.array([1 / 2, 1 / 3, 1 / 6]))


def test_latin_squares_of_order_5():
    result = counting.count_latin_squares(KEY, 5, 10_000, moves.waste_free(50, kappa=5))
    assert_evidence(result, counting.LOG_LATIN_COUNTS[5] - counting.log_num_squares(5), 0.3)
    assert result.particles.dtype == jnp.int8
    assert np.all(np.sort(result.particles, axis=1) == np.arange(5)[:, None])


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (kernels.metropolis(lambda key, x: x["n"]), "propose must return a whole particle"),
        (kernels.metropolis(lambda key, x: {"n": x["n"] + 0.5}), "float32 for 'n'; cast it"),
        (kernels.metropolis(lambda key, x: x, lambda x, y: x["n"]), "log_ratio has shape"),
        (kernels.gibbs(lambda key, x, t: {"n": x["n"][0]}), "update changed the shape of 'n'"),
    ],
)
def test_a_function_that_returns_the_wrong_thing_is_named(kernel, message):
    model = smcjax.Model({"n": dist.Poisson(jnp.ones(2))}, lambda x: normal_terms(x["n"], 1.0))
    with pytest.raises((TypeError, ValueError), match=message):
        smcjax.sample(KEY, model, 1000, kernel=kernel)


def test_gibbs_refuses_a_start():
    with pytest.raises(ValueError, match="Leave start out"):
        smcjax.sample(KEY, gaussian(), kernel=kernels.gibbs(conjugate_draw), start=dist.Normal())


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("order", [5, 7])
def test_counts_of_latin_squares_have_honest_errors(order):
    move, keys = moves.waste_free(50, kappa=5), jax.random.split(KEY, 30)
    runs = jax.lax.map(lambda key: counting.count_latin_squares(key, order, 50_000, move), keys)
    counts = runs.log_evidence + counting.log_num_squares(order)
    assert_honest(counts, runs.log_evidence_se, counting.LOG_LATIN_COUNTS[order])
