"""A costly model's batches and chains are shared among the cores, whose number changes nothing."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax._backend import _crossing, _slices
from tests.support import KEY, assert_evidence, assert_identical, assert_mean, normal_terms

pytestmark = pytest.mark.heavy
X = np.random.default_rng(0).normal(size=(1500, 3))
Y = X.sum(axis=1) + np.random.default_rng(1).normal(size=1500)
NAMED = {"move": smcjax.moves.waste_free(64), "kernel": smcjax.kernels.random_walk()}


@pytest.fixture
def threads(monkeypatch):
    """Those that run a compiled call."""
    seen, run = set(), _crossing.Call.run
    monkeypatch.setattr(_crossing.Call, "run", lambda x: seen.add(threading.get_ident()) or run(x))
    return seen


@pytest.mark.parametrize(
    ("options", "max_se"), [({}, 0.001), (NAMED, 0.005)], ids=["default", "named"]
)
def test_the_answer_is_right_and_does_not_depend_on_the_cores(
    options, max_se, threads, monkeypatch
):
    model = smcjax.Model(dist.Normal(np.zeros(3)), lambda b, x, y: normal_terms(x @ b, y), (X, Y))
    monkeypatch.setattr(_slices, "num_cores", lambda: 1)
    result = smcjax.sample(KEY, model, 6400, **options)
    assert result.trusted and len(threads) == 1
    assert_evidence(result, stats.multivariate_normal(cov=X @ X.T + np.eye(1500)).logpdf(Y))
    assert_mean(result, np.linalg.solve(X.T @ X + np.eye(3), X.T @ Y), max_se=max_se)
    monkeypatch.setattr(_slices, "num_cores", lambda: 5)
    assert_identical(smcjax.sample(KEY, model, 6400, **options), result)
    assert len(threads) > 1


def test_a_models_own_batches_of_factorisations_run_one_at_a_time(threads):
    """Two at once can wait for each other's threads for ever."""

    def log_likelihood(scale):
        matrices = scale * jnp.arange(1, 3)[:, None, None] * jnp.eye(30) + 1
        return dist.MultivariateNormal(jnp.zeros((2, 30)), matrices).log_prob(Y[:30])

    flat = smcjax.Sampler(smcjax.Model(dist.LogNormal(), log_likelihood))._plan.model
    particles, _ = _crossing.on_numpy(flat.evaluate, jax.random.normal(KEY, (1, 1024)))
    assert np.isfinite(particles.log_likelihood).all() and len(threads) == 1
    assert flat.batch_size == 1
