import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import smcjax
from smcjax._api._orthant import factorise, sweep
from tests.support import KEY, assert_evidence, assert_honest, assert_mean, both_moves

SIZE = 12
LOADINGS = np.linspace(-0.6, 0.9, SIZE)


def one_factor(loadings, lower):
    """A correlation matrix, and its orthant's log probability by quadrature over the factor."""
    factor, step = np.linspace(-80, 80, 160_001, retstep=True)
    bounds = (lower - np.outer(factor, loadings)) / np.sqrt(1 - loadings**2)
    terms = stats.norm.logpdf(factor) + stats.norm.logsf(bounds).sum(axis=1)
    covariance = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    return covariance, logsumexp(terms) + np.log(step)


@given(st.integers(0, 1000), st.booleans())
def test_the_factor_is_that_of_the_reordered_matrix(seed, reorder):
    rng = np.random.default_rng(seed)
    root, lower = rng.normal(size=(6, 9)), rng.normal(size=6)
    covariance = root @ root.T
    order, factor = factorise(covariance, lower, reorder)
    exact = np.linalg.cholesky(covariance[np.ix_(order, order)])
    np.testing.assert_allclose(factor, exact, atol=1e-3)
    if not reorder:
        assert order.tolist() == list(range(6))
        return
    means = np.zeros(0)
    for place in range(6):
        known = exact[place:, :place]
        scales = np.linalg.norm(exact[place:, place:], axis=1)
        bounds = (lower[order[place:]] - known @ means) / scales
        assert bounds[0] > bounds.max() - 1e-3
        means = np.append(means, stats.truncnorm(bounds[0], np.inf).mean())


@pytest.mark.parametrize("size", [3, 4])
def test_a_sweep_keeps_exact_draws_exact_and_leaves_unbuilt_coordinates_alone(size):
    rng = np.random.default_rng(0)
    factor = np.array([[1, 0, 0, 0], [-0.8, 1, 0, 0], [0.5, -1.2, 1, 0], [0, 0.7, -0.4, 1]])
    lower = np.array([0.3, -1, 0.2, 0])
    draws = rng.normal(size=(400_000, 4))
    start, other = np.split(draws[np.all((draws @ factor.T >= lower)[:, :size], axis=1)], [5000])
    each = jax.vmap(lambda key, x: sweep(key, x, size, jnp.array(factor), jnp.array(lower)))
    moved = np.array(jax.jit(each)(jax.random.split(KEY, 5000), start))
    assert np.all((moved != np.float32(start)).mean(axis=0).round(2) == (np.arange(4) < size))
    assert stats.ks_2samp(moved @ factor.T, other @ factor.T).pvalue.min() > 1e-4


@both_moves(64)
def test_correlations_of_a_half(move):
    result = smcjax.orthant_probability(KEY, (np.eye(30) + 1) / 2, move=move)
    assert_evidence(result, -np.log(31), max_se=0.05)


@pytest.mark.parametrize("reorder", [True, False])
@pytest.mark.parametrize("lower", [np.linspace(1, -1, SIZE), np.where(LOADINGS > 0, 1.0, -np.inf)])
@pytest.mark.slow
def test_uneven_bounds_and_scales(lower, reorder):
    correlation, truth = one_factor(LOADINGS, lower)
    scales = np.geomspace(1e-3, 1e3, SIZE)
    covariance = correlation * np.outer(scales, scales)
    result = smcjax.orthant_probability(KEY, covariance, lower * scales, reorder=reorder)
    assert_evidence(result, truth)
    # The mean is the covariance times minus the gradient of the log probability in the bounds.
    nudged = [one_factor(LOADINGS, lower + 1e-5 * unit)[1] for unit in np.eye(SIZE)]
    assert_mean(result, correlation @ (truth - np.array(nudged)) / 1e-5, lambda z: z / scales, 0.05)


@pytest.mark.slow
def test_far_in_the_tail():
    covariance, truth = one_factor(np.full(SIZE, 0.3), 20.0)
    assert truth < -1000
    assert_evidence(smcjax.orthant_probability(KEY, covariance, 20.0), truth)


@pytest.mark.parametrize(
    ("covariance", "lower", "message"),
    [
        ([[1, 2], [2, 1]], 0, "not positive definite.*eigenvalue is -1"),
        ([[2, -2], [-2, 2]], 0, "not positive definite"),
        ([[1, 0], [0.5, 1]], 0, "not symmetric"),
        ([[1, np.nan], [np.nan, 1]], 0, "holds NaN"),
        ([1, 2], 0, "square matrix"),
        (np.eye(2), [0, 0, 0], "vector of 2"),
        (np.eye(2), np.inf, "finite, or -inf"),
    ],
)
def test_bad_problems_are_refused(covariance, lower, message):
    with pytest.raises(ValueError, match=message):
        smcjax.orthant_probability(KEY, covariance, lower)


def test_an_option_that_it_sets_itself_is_refused():
    with pytest.raises(TypeError, match="no option kernel"):
        smcjax.orthant_probability(KEY, np.eye(2), kernel=smcjax.kernels.hmc())


@pytest.mark.slow
def test_a_bad_matrix_fails_only_its_own_member_of_a_batch(x64):
    matrices = jnp.array([[[1, 0.5], [0.5, 1]], [[1, 2], [2, 1]]])
    runs = jax.vmap(lambda matrix: smcjax.orthant_probability(KEY, matrix, 0.0, 6400))(matrices)
    assert runs.ok.tolist() == [True, False] and np.isnan(runs.log_evidence[1])
    assert "not positive definite" in jax.tree.map(lambda x: x[1], runs).message
    assert_evidence(jax.tree.map(lambda x: x[0], runs), -np.log(3))


@pytest.mark.slow
@pytest.mark.heavy
def test_the_spectral_errors_are_honest():
    covariance, truth = one_factor(np.linspace(-0.9, 0.9, 25), 1.0)
    keys = jax.random.split(KEY, 60)
    runs = jax.lax.map(lambda key: smcjax.orthant_probability(key, covariance, 1.0), keys)
    assert runs._final.errors.tracker.method == "tukey_hanning"
    assert_honest(runs.log_evidence, runs.log_evidence_se, truth)
