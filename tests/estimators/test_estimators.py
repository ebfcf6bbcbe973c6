import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal

import smcjax
from smcjax import estimators, kernels, moves
from smcjax._backend import UNSHARDED
from smcjax._core._autocovariance import autocovariances, initial_monotone_sum
from smcjax.estimators import Lineage
from tests.support import PLAIN, assert_unbiased, gaussian_copies, many_runs, normal_terms

RUNS = 300


def assert_calibrated(estimates, errors):
    """The mean estimated variance matches the variance across runs, within the latter's noise."""
    ratio = np.mean(np.square(errors), axis=0) / np.var(estimates, axis=0, ddof=1)
    np.testing.assert_array_less(np.abs(np.log(ratio)), 4 * np.sqrt(2 / len(estimates)))


def test_autocovariances_match_their_definition():
    chains = np.random.default_rng(0).normal(size=(7, 3))
    expected = [np.sum(chains[lag:] * chains[: 7 - lag]) / 21 for lag in range(7)]
    np.testing.assert_allclose(autocovariances(jnp.array(chains)), expected, atol=1e-6)


def test_the_initial_sequence_is_made_monotone_and_stops_at_the_first_negative_pair():
    covariances = jnp.array([4.0, 2, 1, 0, 2, 1, -1, 0, 3])  # pairs 6, 1, 3, -1, 3
    assert initial_monotone_sum(covariances) == 2 * (6 + 1 + 1) - 4


@pytest.mark.parametrize("estimator", [estimators.geyer(), estimators.tukey_hanning()])
@pytest.mark.parametrize("memory", [-0.3, 0.0, 0.9])
def test_chain_estimators_on_an_autoregression(estimator, memory):
    noise = np.random.default_rng(0).normal(size=(2200, 200))
    values = signal.lfilter([1], [1, -memory], noise, axis=0)[200:].ravel()
    tracker, weights = (
        estimator.track(values.size, 200, UNSHARDED),
        jnp.full(values.size, 1 / values.size),
    )
    variance = jax.jit(type(tracker).mean_variance)(tracker, weights, values)
    assert variance * values.size == pytest.approx(1 / (1 - memory) ** 2, rel=0.12)


@pytest.mark.parametrize(
    ("lag", "families"), [(None, [0, 0, 0, 0]), (1, [0, 1, 1, 1]), (2, [1, 2, 2, 2])]
)
def test_a_lag_sets_how_far_back_families_go(lag, families):
    lineage = Lineage.of_founders(4, 4, UNSHARDED, lag)
    for ancestors in ([0, 0, 0, 3], [1, 2, 2, 3], [0, 1, 1, 1]):
        lineage = lineage.descend(jnp.array(ancestors))
    assert lineage.ancestry[0].tolist() == families
    assert lineage.count_families() == len(set(families))


@pytest.mark.parametrize(
    ("num_particles", "move", "estimator"),
    [
        (3000, moves.waste_free(30), estimators.geyer()),
        (3000, moves.waste_free(30, resampling="multinomial"), estimators.tukey_hanning()),
        (600, moves.resample_move(4, resampling="multinomial"), estimators.genealogy()),
        (600, moves.resample_move(4), estimators.genealogy(lag=3)),
    ],
)
@pytest.mark.slow
def test_single_run_variances_match_those_across_runs(num_particles, move, estimator):
    model, log_evidence = gaussian_copies(2, scale=0.25)
    options = {"move": move, "kernel": kernels.random_walk(), "variance_estimator": estimator}
    runs = many_runs(model, RUNS, num_particles, refine=False, **options)
    assert_unbiased(np.exp(runs.log_evidence - log_evidence), 1)
    assert_calibrated(runs.log_evidence, runs.log_evidence_se)
    assert_calibrated(runs.mean(jnp.exp), runs.mean_se(jnp.exp))


@pytest.mark.slow
def test_errors_allow_for_chains_that_never_change_mode():
    model = smcjax.Model(dist.Normal(0.0, 10.0), lambda x: normal_terms(jnp.abs(x), 3.0, 1e-4))
    options = {"move": moves.waste_free(400), "kernel": kernels.random_walk(), "refine": False}
    runs = many_runs(model, RUNS, 4000, **options)
    signs, errors = runs.mean(jnp.sign), runs.mean_se(jnp.sign)
    assert_calibrated(signs, errors)
    by_chains_alone = jax.vmap(type(runs._final.errors.tracker).mean_variance)(
        runs._final.errors.tracker, runs.weights, jnp.sign(runs.particles)
    )
    assert by_chains_alone.mean() < signs.var() / 2


def test_a_collapsed_genealogy_warns():
    model, _ = gaussian_copies(2, scale=1e-4)
    with pytest.warns(smcjax.SamplingWarning, match="too few ancestors"):
        smcjax.sample(jax.random.key(0), model, 100, move=moves.resample_move(), **PLAIN)
