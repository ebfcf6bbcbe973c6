import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax import kernels, moves, paths
from tests.support import (
    KEY,
    SKEWED_MEAN,
    assert_unbiased,
    gaussian,
    gaussian_copies,
    pilot_of,
    skewed,
    z_scores,
)


def freeze(model, **options):
    options = {"move": moves.resample_move(1), "kernel": kernels.random_walk()} | options
    sampler = smcjax.Sampler(model, 400, refine=False, **options)
    return sampler.frozen(pilot_of(sampler), 16)


@pytest.fixture(scope="module")
def frozen():
    return freeze(skewed())


@pytest.fixture(scope="module")
def answer(frozen):
    return smcjax.unbiased_mean(KEY, frozen, 20_000)


def test_coupling_removes_the_bias_of_16_particles(frozen, answer):
    plain = jax.vmap(lambda key: frozen.run(key).mean())(jax.random.split(KEY, 20_000))
    assert z_scores(plain, SKEWED_MEAN) > 8
    assert answer.trusted and abs(answer.mean() - SKEWED_MEAN) < 4 * answer.mean_se()
    assert abs(plain.mean() - SKEWED_MEAN) > 8 * answer.mean_se()


def test_intervals_cover_and_replicates_are_independent(answer):
    groups = np.asarray(answer.estimates).reshape(100, -1)
    assert 0.75 < groups.mean(axis=1).std() / (10 * answer.mean_se()) < 1.25
    low, high = answer.interval(0.9)
    np.testing.assert_allclose(
        [answer.mean() - low, high - answer.mean()], 1.645 * answer.mean_se(), 1e-3
    )
    assert answer.met.all() and answer.meeting_times.min() == 1 < answer.meeting_times.max()
    np.testing.assert_array_equal(answer.num_runs, answer.meeting_times + 1)


@pytest.mark.slow
def test_a_replicate_that_reaches_the_cap_is_kept_and_reported(frozen, answer):
    late = answer.num_runs > 3
    with pytest.warns(smcjax.SamplingWarning, match=f"{late.sum()} replicates reached max_runs"):
        capped = smcjax.unbiased_mean(KEY, frozen, 20_000, max_runs=3)
    assert capped.flags == smcjax.Flag.NOT_MET and np.isfinite(capped.estimates).all()
    np.testing.assert_array_equal(capped.met, ~late)
    np.testing.assert_allclose(capped.estimates[~late], answer.estimates[~late], atol=1e-5)


def observed(key, spread):
    return gaussian(y=1 + spread * jax.random.normal(key))


@pytest.mark.slow
def test_each_replicate_may_draw_its_own_data():
    def moments(x):
        return {"first": x, "second": x**2}

    answer = smcjax.unbiased_mean(
        KEY, freeze(gaussian()), 20_000, moments, draw_model=observed, args=(0.8,)
    )
    assert_unbiased(answer.estimates["first"], 0.5)
    assert_unbiased(answer.estimates["second"], 0.5 + (1 + 0.8**2) / 4)
    assert answer.mean_se()["second"] < 0.01  # a joint posterior would give 0.81, not 0.91


@pytest.mark.slow
def test_runs_that_die_leave_it_unbiased(x64):
    frozen = freeze(smcjax.Model(dist.Normal(), lambda x: x), path=paths.levels(2.0, 0.1))
    answer = jax.jit(lambda key: smcjax.unbiased_mean(key, frozen, 20_000))(jax.random.PRNGKey(0))
    assert (answer.num_runs > answer.meeting_times + 1).any()
    assert_unbiased(answer.estimates, stats.truncnorm(2, np.inf).mean())


@pytest.mark.slow
def test_a_fault_in_a_drawn_model_is_reported():
    def faulty(key, nan_below, inf_above):
        return gaussian(nan_below=nan_below, inf_above=inf_above)

    frozen, far = freeze(gaussian()), jnp.inf
    with pytest.raises(smcjax.SamplingError, match=r"\+inf"):
        smcjax.unbiased_mean(KEY, frozen, 100, draw_model=faulty, args=(-far, 2.0))
    with pytest.raises(smcjax.SamplingError, match="NaN or -inf at every particle"):
        smcjax.unbiased_mean(KEY, frozen, 100, draw_model=faulty, args=(far, far), max_runs=9)
    with pytest.warns(smcjax.SamplingWarning, match="was NaN"):
        smcjax.unbiased_mean(KEY, frozen, 100, draw_model=faulty, args=(0.0, far))


@pytest.mark.slow
def test_a_gibbs_update_cannot_follow_drawn_data():
    def draw(key, x, t):
        return t / (1 + t) + jax.random.normal(key) / jnp.sqrt(1 + t)

    frozen = freeze(gaussian(), kernel=kernels.cycle(kernels.gibbs(draw)))
    with pytest.raises(ValueError, match="cannot follow draw_model"):
        smcjax.unbiased_mean(KEY, frozen, 10, draw_model=observed, args=(1.0,))


def test_bad_arguments_are_refused(frozen):
    with pytest.raises(ValueError, match=r"sampler\.frozen"):
        smcjax.unbiased_mean(KEY, smcjax.Sampler(skewed()), 10)
    with pytest.raises(ValueError, match="num_replicates=1"):
        smcjax.unbiased_mean(KEY, frozen, 1)
    other, _ = gaussian_copies(2)
    with pytest.raises(ValueError, match="draw_model has the parameters"):
        smcjax.unbiased_mean(KEY, frozen, 10, draw_model=lambda key, model: model, args=(other,))
