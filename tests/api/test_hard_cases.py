"""Small inputs on which SMC goes silently wrong, run with no options wherever they allow it."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from smcjax import Flag, SamplingError, SamplingWarning, Status
from tests.support import (
    GAUSSIAN_LOG_EVIDENCE,
    KEY,
    PLAIN,
    WALK,
    assert_evidence,
    assert_mean,
    compilations,
    gaussian,
    gaussian_copies,
    many_runs,
    normal_terms,
    nothing_new,
)


def failure(model, **options):
    with pytest.raises(SamplingError) as caught:
        smcjax.sample(KEY, model, **options)
    assert not caught.value.result.ok
    return caught.value


def test_nan_likelihood_counts_as_zero_and_warns():
    with pytest.warns(SamplingWarning, match="NaN at") as warned:
        result = smcjax.sample(KEY, gaussian(nan_below=0.0))
    assert warned[0].filename == __file__
    assert result.ok and result.flags == Flag.NAN_LIKELIHOOD
    assert result.num_nans > result.weights.size // 2
    assert_evidence(result, -1.7896)
    assert_mean(result, 0.7890)


@pytest.mark.parametrize(
    ("changes", "status", "log_evidence", "words"),
    [
        ({"nan_below": np.inf}, Status.NAN_LIKELIHOOD, np.nan, "NaN"),
        ({"inf_above": 3.0}, Status.INFINITE_LIKELIHOOD, np.nan, r"+inf"),
        ({"offset": -np.inf}, Status.ZERO_LIKELIHOOD, -np.inf, "zero likelihood"),
    ],
)
def test_a_hopeless_likelihood_fails_before_the_first_stage(changes, status, log_evidence, words):
    error = failure(gaussian(**changes))
    assert error.result.status == status and error.result.num_stages == 0
    np.testing.assert_equal(float(error.result.log_evidence), log_evidence)
    assert words in str(error)


def test_an_infinite_likelihood_beyond_the_prior_draws_fails_once_it_is_met():
    model = gaussian(y=12.0, inf_above=7.0)
    result = failure(model, **PLAIN).result
    assert result.status == Status.INFINITE_LIKELIHOOD and result.num_stages > 0
    assert failure(gaussian(y=12.0, inf_above=7.0)).result.status == Status.INFINITE_LIKELIHOOD


def test_zero_likelihood_on_most_of_the_prior(options):
    model = smcjax.Model(dist.Normal(), lambda x: jnp.where(x > 1, 0.0, -jnp.inf))
    result = smcjax.sample(KEY, model, **options)
    assert result.particles.min() > 1
    assert_evidence(result, -1.8410)
    assert_mean(result, 1.5251)


def test_nan_gradient_where_the_value_is_finite():
    def log_likelihood(x):
        return normal_terms(jnp.where(x < 100, x, jnp.sqrt(x)), 1.0)

    assert jnp.isnan(jax.grad(log_likelihood)(-1.0))
    result = smcjax.sample(KEY, smcjax.Model(dist.Normal(), log_likelihood))
    assert_evidence(result, GAUSSIAN_LOG_EVIDENCE)
    assert_mean(result, 0.5)
    assert_mean(result, 0.75, jnp.square)


@pytest.mark.parametrize("wide", [False, True])
def test_a_very_sharp_likelihood(options, wide):
    with jax.enable_x64(wide):
        result = smcjax.sample(KEY, gaussian(y=0.3, scale=1e-9), **options)
        assert result.particles.dtype == np.float64
        assert result.weights.dtype == jnp.result_type(float)
        assert_evidence(result, -0.9639)
        assert_mean(result, 1.0, lambda x: ((x - 0.3) / 1e-9) ** 2, max_se=0.05)


def test_far_from_the_origin():
    result = smcjax.sample(KEY, gaussian(y=1001.0, location=1000.0))
    assert_evidence(result, GAUSSIAN_LOG_EVIDENCE)
    assert_mean(result, 1000.5)
    assert_mean(result, 0.5, lambda x: (x - 1000.5) ** 2)
    assert result.summary()["x"]["sd"] == pytest.approx(0.5**0.5, rel=0.02)


def test_singular_covariance(options):
    model = smcjax.Model(dist.Normal(jnp.zeros(2)), lambda x: normal_terms(x[0] - x[1], 0, 1e-4))
    result = smcjax.sample(KEY, model, **options)
    assert_evidence(result, -1.2655)
    assert_mean(result, 2.0, lambda x: x.sum() ** 2, max_se=0.05)


def test_singular_covariance_in_one_dimension():
    result = smcjax.sample(KEY, gaussian(y=0.0, scale=1e-4))
    assert_evidence(result, -0.9189)
    assert_mean(result, 1.0, lambda x: (x / 1e-4) ** 2)


def test_fewer_particles_than_dimensions():
    with pytest.raises(ValueError, match="num_particles=20 is too few particles to span 50"):
        smcjax.sample(KEY, gaussian_copies(50)[0], 20)


def test_leaving_the_support(options):
    result = smcjax.sample(KEY, smcjax.Model(dist.Uniform(), normal_terms, (5.0,)), **options)
    assert result.particles.min() >= 0 and result.particles.max() <= 1
    assert_evidence(result, -10.3692)
    assert_mean(result, 0.7832)


@pytest.mark.slow
def test_leaving_the_support_of_a_prior_without_a_constraint():
    prior = smcjax.Prior(jax.random.uniform, lambda x: jnp.where((x > 0) & (x < 1), 0, -jnp.inf))
    # The NaN outside the support is never looked at, so it must not warn.
    model = smcjax.Model(prior, lambda x: normal_terms(jnp.sqrt(x) ** 2, 5.0))
    result = smcjax.sample(KEY, model)
    assert result.particles.min() >= 0 and result.particles.max() <= 1
    assert_evidence(result, -10.3692)
    assert_mean(result, 0.7832)


def test_prior_draws_that_underflow_name_the_site(options):
    prior = {"mu": dist.Normal(), "tau": dist.Gamma(0.001, 0.001)}
    error = failure(
        smcjax.Model(prior, lambda x: normal_terms(0.0, 1.0, x["tau"] ** -0.5)),
        start="prior",
        **options,
    )
    assert error.result.status == Status.BAD_PRIOR_DRAWS
    assert "'tau'" in str(error) and "'mu'" not in str(error)


@pytest.mark.slow
def test_separated_modes():
    def log_likelihood(x):
        left, right = normal_terms(x, -3.0, 0.1).sum(), normal_terms(x, 3.0, 0.1).sum()
        return jnp.logaddexp(jnp.log(0.1) + left, jnp.log(0.9) + right)

    result = smcjax.sample(KEY, smcjax.Model(dist.Normal(jnp.zeros(2), 10.0), log_likelihood))
    assert_evidence(result, -3.2666 * 2)
    assert_mean(result, 0.9, lambda x: x[0] > 0)


@pytest.mark.slow
@pytest.mark.heavy
def test_error_bars_cover(options):
    model, log_evidence = gaussian_copies(10)
    runs = many_runs(model, 200, 2500, **options)
    evidence = np.abs(runs.log_evidence - log_evidence) < 2 * runs.log_evidence_se
    means = np.abs(runs.mean() - 0.5) < 2 * runs.mean_se()
    plain = np.abs(runs.smc_log_evidence - log_evidence) < 2 * runs.smc_log_evidence_se
    for covered in (evidence, plain, means):
        assert covered.mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / covered.size))
    assert runs.trusted.all()


def test_a_run_cut_short_is_not_ok():
    error = failure(gaussian_copies(10, scale=0.3)[0], num_particles=2500, max_stages=2, **PLAIN)
    assert error.result.status == Status.MAX_STAGES and error.result.num_stages == 2
    assert np.isnan(error.result.log_evidence) and np.isnan(error.result.log_evidence_se)
    assert 0 < error.result.history.temperature[1] < 1
    assert "Raise max_stages" in str(error)


@pytest.mark.slow
def test_one_bad_member_of_a_batch(options):
    def run(scale, nan_below):
        return smcjax.sample(KEY, gaussian(scale=scale, nan_below=nan_below), 4000, **options)

    members = jnp.array([1e12, 1e-3, 1.0]), jnp.array([-np.inf, -np.inf, np.inf])
    batch = jax.vmap(run)(*members)
    assert batch.ok.tolist() == [True, True, False]
    for index, member in enumerate(zip(*members, strict=True)):
        solo, together = jax.jit(run)(*member), jax.tree.map(lambda x, i=index: x[i], batch)
        assert (solo.status, solo.num_stages) == (together.status, together.num_stages)
        # Batched sums round differently, and one changed acceptance then parts the two runs.
        tolerance = 4 * np.sqrt(2) * np.nan_to_num(solo.log_evidence_se) + 1e-5
        np.testing.assert_allclose(together.log_evidence, solo.log_evidence, atol=tolerance)


def test_new_keys_data_and_parts_compile_nothing(options):
    def fit(seed):
        y = 1.0 + seed / 50
        model = smcjax.Model(dist.Normal(0.0, 1.0), lambda x, y: -((y - x) ** 2) / 2, args=(y,))
        fraction = 0.5 + seed / 1000
        parts = {"path": smcjax.paths.tempering(fraction)}
        parts = (
            parts | options if options else {"phases": [smcjax.phases.weigh(ess_fraction=fraction)]}
        )
        result = smcjax.sample(jax.random.key(seed), model, 5000, **parts)
        return float(result.mean() - y / 2)

    with compilations() as first:
        fit(100)
    gc.collect()
    arrays = len(jax.live_arrays())
    with nothing_new():
        errors = [fit(seed) for seed in range(100)]
    gc.collect()
    assert first
    assert len(jax.live_arrays()) <= arrays
    assert np.abs(errors).max() < 4 * np.std(errors) < 0.15


def test_what_rounding_spoils_is_flagged_under_jit():
    prior = dist.Uniform(58999.0, 59001.0)
    bounded = smcjax.Model(prior, lambda t: normal_terms(t - 59000, 0.1, 5e-4))
    run = jax.jit(lambda model: smcjax.sample(KEY, model, **WALK))
    for model in (bounded, gaussian(offset=-1e8), gaussian(y=0.3, scale=1e-9)):
        assert run(model).flags & Flag.LOST_PRECISION


def test_a_likelihood_that_is_the_same_at_every_particle_is_flagged_in_a_single_pass():
    def needle(x):
        return jnp.where((x[0] > 0.5) & (x[0] < 0.50001), normal_terms(x[1], 0.5, 0.1), -1e4)

    with pytest.warns(SamplingWarning, match="at every particle"):
        smcjax.sample(KEY, smcjax.Model(dist.Uniform(jnp.zeros(2)), needle), 1000, **WALK)


@pytest.mark.parametrize("unit", [1e-21, 1e21])
def test_extreme_units(options, unit):
    model = smcjax.Model(dist.Normal(0.0, unit), lambda x: normal_terms(x / unit, 1.0))
    result = smcjax.sample(KEY, model, **options)
    assert_evidence(result, GAUSSIAN_LOG_EVIDENCE)
    assert 0.002 < (error := float(result.mean_se()) / unit) < 0.02
    assert abs(float(result.mean()) / unit - 0.5) < 4 * error


@pytest.mark.parametrize("impl", ["rbg", pytest.param("unsafe_rbg", marks=pytest.mark.slow)])
def test_a_users_proposal_with_another_generator(impl):
    kernel = smcjax.kernels.metropolis(lambda key, x: x + 0.2 * jax.random.normal(key))
    key = jax.random.key(0, impl=impl)
    assert_evidence(smcjax.sample(key, gaussian(scale=0.1), kernel=kernel, refine=False), -1.4190)
