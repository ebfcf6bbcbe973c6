"""A filter's standard error, its twist, and the effort that it adds."""

import functools
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from benchmarks.problems import filters
from smcjax import Flag, SamplingWarning, Status, ssm
from smcjax.ssm import _effort
from smcjax.ssm._feynman_kac import Filtering, Step
from smcjax.ssm._guided import Guided
from smcjax.ssm._scan import Scan
from smcjax.ssm._twisted import Twisted
from smcjax.ssm._twisting import can_twist, twist_for
from tests.ssm.series_models import (
    EXACT,
    READINGS,
    exact_look_ahead,
    random_walk,
    runs,
    turning,
    two_states,
    without_density,
)
from tests.support import KEY, assert_honest, assert_unbiased

slow = pytest.mark.slow
GRID = np.linspace(-12, 12, 2401)


def on_a_grid(mean, scale, sensor, y):
    """The log-likelihood of a scalar chain that begins as a standard normal."""
    width, total = GRID[1] - GRID[0], 0.0
    moves = stats.norm.pdf(GRID[:, None], mean(GRID), scale(GRID)) * width
    masses = stats.norm.pdf(GRID) * width
    for own in y:
        masses = masses * np.exp(np.float64(sensor(GRID).log_prob(own)))
        total, masses = total + np.log(masses.sum()), moves @ masses / masses.sum()
    return total


def chain(mean, scale, sensor, count):
    """Its model, a series and the exact log-likelihood."""
    model = ssm.Model(
        dist.Normal, lambda x, t: dist.Normal(mean(x), scale(x)), lambda x, t: sensor(x)
    )
    y = ssm.simulate(KEY, model, count)[1]
    return model, y, on_a_grid(mean, scale, sensor, y)


def twisted_runs(model, y, size, count=400):
    process, steps = Filtering.of(model), Step.through(jnp.asarray(y))
    scan = Scan(Twisted.by(process, twist_for(process, steps)), 0.5, size, "systematic")
    return runs(lambda key: scan.run(key, steps, lambda *_: None)[0].log_likelihood, count)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"resampling": "multinomial", "ess_fraction": 1.0}, marks=slow),
        pytest.param({"resampling": "residual"}, marks=slow),
        pytest.param({"ess_fraction": 0.0}, marks=slow),
        pytest.param({"look_ahead": exact_look_ahead}, marks=slow),
    ],
)
def test_the_error_is_honest(options):
    result = runs(lambda key: ssm.particle_filter(key, turning(), READINGS, 5000, **options))
    assert_honest(result.log_likelihood, result.log_likelihood_se, EXACT.log_likelihood)


def test_the_error_goes_on_growing_after_one_family_is_left():
    y = ssm.simulate(KEY, random_walk(), 2000)[1]
    result = runs(lambda key: ssm.particle_filter(key, random_walk(), y, 100), 100)
    assert np.all(result.flags & Flag.FEW_ANCESTORS)
    assert 0.7 < result.log_likelihood_se.mean() / result.log_likelihood.std() < 1.4


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x == "gliding" else slow) for x in filters.HARD]
)
def test_a_hard_series_is_answered_or_with_few_particles_flagged(name):
    model, y, truth = filters.HARD[name]()
    result = ssm.particle_filter(KEY, model, y)
    assert result.trusted and result.log_likelihood_se < 0.1
    assert abs(result.log_likelihood - truth.log_likelihood) < 4 * result.log_likelihood_se
    assert truth.miss_of(result.means) < 0.25
    assert result.log_increments.sum() == pytest.approx(truth.log_likelihood, abs=0.4)
    plain = runs(lambda key: ssm.particle_filter(key, model, y, 1000), 40)
    wrong = abs(plain.log_likelihood - truth.log_likelihood) > 4 * plain.log_likelihood_se
    assert wrong.any() and not (wrong & plain.trusted).any()


@slow
def test_the_figures_of_a_linear_model_follow_a_jump():
    model, y, truth = filters.jumping(6.0)
    result = ssm.particle_filter(KEY, model, y)
    assert result.trusted and truth.miss_of(result.means) < 0.05
    assert result.log_increments[np.isnan(y[:, 0])] == pytest.approx(0, abs=1e-4)
    early = ssm.particle_filter(KEY, model, y[:5], 100_000).log_increments
    np.testing.assert_allclose(result.log_increments[:5], early, atol=0.05)
    squares = ssm.particle_filter(KEY, model, y, fn=jnp.square).means
    means, variances = truth.filtered[0], truth.filtered[1][:, 0]
    np.testing.assert_allclose(squares, means**2 + variances, rtol=0.2)


@slow
@pytest.mark.filterwarnings("ignore:The log-likelihood holds")
@pytest.mark.parametrize("size, bend, trusted", [(20, 0, True), (3, 0.2, True), (20, 0.2, False)])
def test_means_of_still_dimensions_are_right_or_flagged(size, bend, trusted):
    model = ssm.Model(
        lambda: dist.Normal(jnp.zeros(size), 5.0),
        lambda x, t: dist.Normal(x, 1e-4),
        lambda x, t: dist.Normal(x + bend * jnp.tanh(x)),
    )
    y = np.asarray(ssm.simulate(KEY, model, 20)[1], float)
    grid = np.linspace(-25, 25, 5001)[:, None, None]
    logs = -(grid**2) / 50 - np.cumsum((y - grid - bend * np.tanh(grid)) ** 2, axis=1) / 2
    masses = special.softmax(logs, axis=0)
    means = np.sum(masses * grid, axis=0)
    result = ssm.particle_filter(KEY, model, y, target_se=0.02)
    miss = np.mean((result.means - means) ** 2 / np.sum(masses * (grid - means) ** 2, 0)) ** 0.5
    assert bool(result.trusted) == trusted == (miss < 0.25)


@slow
def test_kalmans_means_are_not_taken_for_a_model_that_is_linear_only_near_the_path():
    model = ssm.Model(
        dist.Normal,
        lambda x, t: dist.Normal(x, 1e-3),
        lambda x, t: dist.Normal(x + 3 * jnp.maximum(x - 0.3, 0), jnp.where(t, 1e-3, 1.0)),
    )
    masses = special.softmax(-(GRID**2) / 2 - (GRID + 3 * np.maximum(GRID - 0.3, 0)) ** 2 / 2)
    result = ssm.particle_filter(KEY, model, np.zeros(30), target_se=0.01)
    assert result.weights.size == 1000 and masses @ GRID < -0.15
    assert result.means[0] == pytest.approx(masses @ GRID, abs=0.08)


def test_a_model_with_long_loops_is_not_taken_for_a_cheap_one(monkeypatch):
    def seconds_each(step):
        clock = types.SimpleNamespace(perf_counter=itertools.count(step=step).__next__)
        monkeypatch.setattr(_effort, "time", clock)
        scan = ssm.Filter(random_walk())._scan
        return _effort._Runs(scan, KEY, jnp.zeros(3), None, False)._seconds_each

    assert seconds_each(0.0) == seconds_each(0.05) < 1e-6 and seconds_each(10.0) > 1e-3


def test_the_twist_of_a_linear_model_is_exact():
    np.testing.assert_allclose(twisted_runs(turning(), READINGS, 2, 5), EXACT[0], atol=1e-4)


@slow
def test_point_masses_and_a_sharp_sensor_are_twisted_and_smoothed():
    model = ssm.Model(
        lambda: {"place": dist.Normal(), "speed": dist.Normal()},
        lambda x, t: {
            "place": dist.Delta(x["place"] + x["speed"]),
            "speed": dist.Normal(x["speed"], 0.1),
        },
        lambda x, t: dist.Normal(x["place"], 1e-3),
    )
    y, slope = np.float64(ssm.simulate(KEY, model, 30)[1]), np.array([[1.0, 1], [0, 1]])
    noise, sensor = np.diag([0, 0.01]), 1e-6 * np.eye(1)
    truth = filters.kalman(y[:, None], slope, noise, np.eye(2), sensor, np.eye(1, 2))
    result = ssm.particle_filter(KEY, model, y, history=True)
    assert result.log_likelihood == pytest.approx(truth.log_likelihood, abs=0.01)
    assert truth.miss_of(np.c_[result.means["place"], result.means["speed"]]) < 0.25
    speeds = ssm.smooth(KEY, result, 400)["speed"]
    assert_unbiased(speeds[:, ::6], truth.smoothed[0][::6, 1])


@pytest.mark.parametrize(
    "parts",
    [
        (lambda x: 0.9 * x, lambda x: 0.5 + 0 * x, lambda x: dist.Poisson(jnp.exp(x + 2))),
        pytest.param(
            (jnp.tanh, lambda x: 0.5 + 0.1 * x**2 / (1 + x**2), lambda x: dist.StudentT(5, x, 0.5)),
            marks=slow,
        ),
    ],
)
def test_a_twist_that_is_not_exact_is_unbiased_and_quieter(parts):
    model, y, truth = chain(*parts, 20)
    logs = twisted_runs(model, y, 100, 2000)
    assert_unbiased(np.exp(logs - truth), 1)
    plain = runs(lambda key: ssm.particle_filter(key, model, y, 100).log_likelihood)
    guided = Scan(Guided(**vars(Filtering.of(model))), 0.5, 100, "systematic")
    own = runs(
        lambda key: guided.run(key, Step.through(y), lambda *_: None)[0].log_likelihood, 2000
    )
    assert_unbiased(np.exp(own - truth), 1)
    assert max(logs.std(), own.std()) < plain.std()


@slow
def test_a_twist_is_not_used_where_it_would_miss_a_mode():
    model, y, truth = chain(
        lambda x: 0.9 * x, lambda x: 0.5 + 0 * x, lambda x: dist.Normal(x**2, 0.02), 60
    )
    assert np.median(twisted_runs(model, y, 1000, 20)) < truth - 0.5
    result = ssm.particle_filter(KEY, model, y)
    assert result.trusted and abs(result.log_likelihood - truth) < 4 * result.log_likelihood_se


@pytest.mark.parametrize(
    "first",
    [dist.Exponential(), pytest.param(dist.Uniform(0.0, 3.0, validate_args=False), marks=slow)],
)
def test_a_first_state_that_is_not_normal_is_twisted_too(first):
    """The states stand still, so the likelihood is an integral over the first."""
    model = ssm.Model(
        lambda: first.expand([3]), lambda x, t: dist.Delta(x), lambda x, t: dist.Normal(x, 0.2)
    )
    y, grid = np.array([[0.1, 1.2, 2.9], [-0.1, 1.0, 3.1]]), (np.arange(6000) + 0.5) / 1000
    logs = stats.norm.logpdf(y[..., None], grid, 0.2).sum(axis=0) + first.log_prob(grid)
    logs = np.where(first.support(grid), logs, -np.inf)
    ratios = np.exp(twisted_runs(model, y, 100, 2000) - special.logsumexp(logs, 1, 1e-3).sum())
    assert_unbiased(ratios, 1)
    assert ratios.std() < 0.3


def test_what_cannot_be_twisted():
    steps = Step.through(jnp.array([0, 1, 1]))
    assert can_twist(Filtering.of(random_walk()), steps)
    assert not any(can_twist(Filtering.of(x), steps) for x in (two_states(), without_density()))


def test_a_target_is_reached_or_the_filter_says_why_not(monkeypatch):
    model, y = without_density(), np.array([1.0, np.nan, 2.0])
    run = functools.partial(ssm.particle_filter, KEY, model, y, target_se=0.01)
    result = run()
    assert result.trusted and result.log_likelihood_se <= 0.01 and result.weights.size > 1000
    assert result.log_likelihood == pytest.approx(-3.3823, abs=0.04)
    assert ssm.Filter(model).step(result, 0.0).weights.size == result.weights.size
    assert jax.jit(run)().status == Status.BUDGET_SPENT
    monkeypatch.setattr(_effort, "_SECONDS_FOR_A_TARGET", 1e-6)
    with pytest.warns(SamplingWarning, match="short of target_se"):
        assert run().log_likelihood == pytest.approx(-3.3823, abs=0.2)
    with pytest.raises(ValueError, match="target_se"):
        run(target_se=0.0)


@slow
@pytest.mark.heavy
def test_smc2_guides_a_noisy_filter_or_says_that_it_cannot():
    model, truth = filters.unknown_noise()
    result = ssm.smc2(KEY, model, 2000)
    small = result.mean(lambda x: 1.0 * (x < 0.1)), result.mean_se(lambda x: 1.0 * (x < 0.1))
    assert result.trusted and abs(small[0] - truth) < 4 * small[1] < 0.3
    assert abs(result.log_evidence - result.smc_log_evidence) < 4 * result.smc_log_evidence_se
    with pytest.warns(SamplingWarning, match="so noisy"):
        ssm.smc2(KEY, filters.unknown_noise(num_particles=100)[0], 2000)


@slow
def test_pmmh_reaches_where_a_bootstrap_filter_is_noisy_or_says_that_it_cannot():
    model, truth = filters.unknown_noise()
    first = ssm.pmmh(KEY, model)
    for result in first, ssm.pmmh(jax.random.key(1), model, start=first):
        small = result.mean(lambda x: 1.0 * (x < 0.1)), result.mean_se(lambda x: 1.0 * (x < 0.1))
        assert result.trusted and abs(small[0] - truth) < 4 * small[1] < 0.1
    with pytest.warns(SamplingWarning, match="so noisy"):
        ssm.pmmh(KEY, filters.unknown_noise(num_particles=100)[0])
