import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import log_softmax

import smcjax
from smcjax import kernels
from smcjax._core import Particles, Population
from smcjax.densities import Preconditioner
from smcjax.kernels._hmc import Trajectory
from tests.support import KEY, assert_evidence, assert_mean, normal_terms

SIZE = 8000
ROOT = np.array([[100.0, 0, 0], [0.9, 0.4, 0], [-1e-3, 0, 1e-3]])


def refit(position, logits=np.zeros(SIZE), kind="dense"):  # noqa: B008
    particles = Particles(jnp.array(position), jnp.zeros(SIZE), jnp.zeros(SIZE))
    population = Population(particles, jnp.array(log_softmax(logits)), SIZE)
    start = Preconditioner.identity(kind, len(position), SIZE)
    return np.float64(jax.jit(Preconditioner.refit)(start, population).factor)


@pytest.fixture
def white():
    return np.random.default_rng(0).normal(size=(3, SIZE))


def test_the_fit_is_to_the_weighted_population(white):
    logits = -np.sum(white**2, axis=0) / 2  # halves the variance
    whitened = np.linalg.solve(refit(5 + ROOT @ white, logits), ROOT / np.sqrt(2))
    np.testing.assert_allclose(whitened, np.eye(3), atol=0.06)
    scales = refit(ROOT @ white, logits, "diagonal")
    np.testing.assert_allclose(scales, np.linalg.norm(ROOT, axis=1) / np.sqrt(2), rtol=0.04)


def test_outliers_do_not_set_the_scale(white):
    white[:, :4] = [1e3, -1e3, 1e3, -1e3]
    np.testing.assert_allclose(refit(white), np.eye(3), atol=0.06)


def test_a_collapsed_population_keeps_the_last_fit():
    np.testing.assert_array_equal(refit(np.ones((3, SIZE))), np.eye(3))


@pytest.mark.parametrize(
    ("dimension", "num_particles", "dense"), [(10, 40, True), (10, 39, False), (600, 10**6, False)]
)
def test_dense_only_when_the_population_supports_it(dimension, num_particles, dense):
    assert Preconditioner.identity("auto", dimension, num_particles).dense == dense


@pytest.mark.parametrize(("jumps", "length"), [([1, 4, 5, 4], 2), ([1, 4, 9, 16], 6)])
def test_trajectories_shrink_to_the_best_length_or_reach_further(jumps, length):
    trajectory = Trajectory.untried(4, limit=8)
    for index, jump in enumerate(jumps):
        trajectory = trajectory.record(index, jump)
    assert trajectory.improved().length == length


@pytest.mark.parametrize(
    ("kernel", "low", "high"),
    [(kernels.random_walk(), 0.3, 0.37), (kernels.mala(), 0.53, 0.62), (kernels.hmc(), 0.7, 0.95)],
)
def test_kernels_tune_themselves_to_a_banana(kernel, low, high):
    # The covariance is far wider than the ridge, so the Gaussian step size is far too large.
    prior = dist.Normal(jnp.zeros(2), jnp.array([1.0, 100.0]))
    model = smcjax.Model(prior, lambda x: normal_terms(x[1], x[0] ** 2, 0.3))
    move = smcjax.moves.waste_free(100)
    result = smcjax.sample(KEY, model, 30_000, move=move, kernel=kernel, refine=False)
    assert low < result.history.acceptance[result.num_stages - 1] < high
    assert_evidence(result, float(normal_terms(0, np.sqrt(3), 100.0)))
    assert_mean(result, [0, 1], max_se=0.2)
