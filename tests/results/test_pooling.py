import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax
from tests.support import (
    COUNTS,
    GAUSSIAN_LOG_EVIDENCE,
    KEY,
    SKEWED_LOG_EVIDENCE,
    SKEWED_MEAN,
    WALK,
    assert_evidence,
    assert_honest,
    assert_mean,
    evidence_ratios,
    frozen_runs,
    gaussian,
    many_runs,
    skewed,
    z_scores,
)


def pick(runs, index):
    return jax.tree.map(lambda x: x[index], runs)


@pytest.fixture(scope="module")
def runs():
    return frozen_runs(skewed(), move=smcjax.moves.waste_free(4), kernel=WALK["kernel"])


def test_weighting_by_the_evidence_removes_the_bias_of_small_runs(runs):
    assert z_scores(runs.mean(), SKEWED_MEAN) > 8
    pooled, ratios = smcjax.pool(runs), evidence_ratios(runs, 0.0)
    assert_mean(pooled, SKEWED_MEAN, max_se=0.001)
    assert_evidence(pooled, SKEWED_LOG_EVIDENCE)
    error = ratios.std(ddof=1) / ratios.mean() / np.sqrt(ratios.size)
    found = pooled.log_evidence, pooled.log_evidence_se
    np.testing.assert_allclose(found, [np.log(ratios.mean()), error], rtol=1e-3)
    assert pooled.trusted and pooled.particles.shape == (320_000,)
    assert pooled.num_evaluations == runs.num_evaluations.sum()
    assert pooled.summary()["x"]["mean"] == pytest.approx(float(pooled.mean()), rel=1e-4)


def test_the_errors_between_runs_are_honest(runs):
    pools = jax.jit(jax.vmap(smcjax.pool))(
        jax.tree.map(lambda x: x.reshape(200, 100, *x.shape[1:]), runs)
    )
    assert_honest(pools.log_evidence, pools.log_evidence_se, SKEWED_LOG_EVIDENCE)
    assert_honest(pools.mean(), pools.mean_se(), SKEWED_MEAN)


def with_first(runs, log_evidence, status=smcjax.Status.SUCCESS):
    few = pick(runs, slice(20))
    values = few.log_evidence.at[0].set(log_evidence)
    statuses = few.status.at[0].set(status.value)
    return dataclasses.replace(few, log_evidence=values, smc_log_evidence=values, status=statuses)


def test_a_dead_run_counts_as_zero_and_a_failed_one_fails_the_pool(runs):
    rest = smcjax.pool([pick(runs, 1), pick(runs, slice(2, 20))])
    pooled = smcjax.pool(with_first(runs, -jnp.inf, smcjax.Status.ZERO_LIKELIHOOD))
    assert pooled.log_evidence == pytest.approx(
        float(rest.log_evidence) + np.log(19 / 20), abs=1e-4
    )
    assert pooled.mean() == pytest.approx(float(rest.mean()), rel=1e-4)
    with pytest.raises(smcjax.SamplingError, match=r"\+inf"):
        smcjax.pool(with_first(runs, jnp.nan, smcjax.Status.INFINITE_LIKELIHOOD))


def test_a_run_that_outweighs_the_rest_is_flagged(runs):
    with pytest.warns(smcjax.SamplingWarning, match="A few runs hold"):
        smcjax.pool(with_first(runs, 0.0))
    with pytest.warns(smcjax.SamplingWarning, match="A few runs hold"):
        smcjax.pool(pick(with_first(runs, 0.0), slice(2)))


def test_bad_input_is_refused(runs):
    with pytest.raises(ValueError, match="at least two"):
        smcjax.pool(pick(runs, 0))
    with pytest.raises(ValueError, match="same key"):
        smcjax.pool([pick(runs, 0), pick(runs, 0)])
    with pytest.raises(TypeError, match="each of results"):
        smcjax.pool([1.0, 2.0])


@pytest.mark.slow
def test_adaptive_runs_of_different_sizes_count_by_their_particles():
    small = many_runs(gaussian(), 20, 2000, kernel=WALK["kernel"])
    large = smcjax.sample(jax.random.key(1), gaussian(), 40_000, kernel=WALK["kernel"])
    pooled = smcjax.pool([small, large])
    assert pooled.refined and pooled.weights[40_000:].sum() == pytest.approx(0.5, abs=0.02)
    assert_evidence(pooled, GAUSSIAN_LOG_EVIDENCE, max_se=0.005)
    assert_mean(pooled, 0.5)


@pytest.mark.slow
def test_a_fault_of_the_model_reaches_the_pool():
    with pytest.warns(smcjax.SamplingWarning, match="was NaN"):
        smcjax.pool(many_runs(gaussian(nan_below=0.0), 4, 2000, **WALK))


@pytest.mark.slow
def test_a_pool_can_take_in_new_data():
    pooled = smcjax.pool(many_runs(skewed(COUNTS[:4]), 30, 2000, **WALK))
    later = smcjax.sample(KEY, skewed(), start=pooled, **WALK)
    assert_evidence(later, SKEWED_LOG_EVIDENCE)
    with pytest.raises(ValueError, match="share its error"):
        smcjax.pool([later, later])


@pytest.mark.slow
def test_runs_that_end_at_different_targets_are_refused():
    runs = [
        smcjax.sample(
            jax.random.key(final), skewed(), 2000, path=smcjax.paths.tempering(final=final), **WALK
        )
        for final in (2, 3)
    ]
    with pytest.raises(ValueError, match="different temperatures"):
        smcjax.pool(runs)
