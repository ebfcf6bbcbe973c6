"""Simulators in NumPy, small budgets, regression adjustment and learned summaries."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from benchmarks.problems import simulators
from smcjax import SamplingWarning, abc
from tests.support import KEY, assert_evidence, assert_identical, assert_mean

pytestmark = pytest.mark.filterwarnings("ignore:The budget")

POSTERIOR = stats.gamma(79, scale=1 / 20.5)
OBSERVED = np.array([4] * 17 + [3] * 3)
calls = []


def counts(rng, rates):
    calls.append(rates.size)
    return rng.poisson(rates[:, None], (rates.size, 20))


def poisson_model():
    return abc.Model(dist.Gamma(2.0, 0.5), smcjax.on_host(counts, batched=True), OBSERVED, jnp.sum)


def test_an_exact_match_takes_few_simulations():
    calls.clear()
    result = abc.sample(KEY, poisson_model())
    assert result.trusted and result.epsilon == 0 and sum(calls) == result.num_simulations < 60_000
    assert_mean(result, POSTERIOR.mean(), max_se=0.03)
    assert_evidence(result, stats.nbinom(2, 0.5 / 20.5).logpmf(77))
    assert np.ptp(result.weights) == 0 and result.distinct_ess > 600


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"kernel": abc.one_hit()}, marks=pytest.mark.slow)]
)
def test_the_tolerance_of_whole_distances_is_whole(options):
    result = abc.sample(
        KEY, poisson_model(), max_simulations=30_000 if options else 1000, **options
    )
    assert result.trusted and result.epsilon == result.distances.max() > 0


def test_a_stage_that_the_clock_stops_is_taken_up_again(tmp_path, monkeypatch):
    whole, file, now = abc.sample(KEY, poisson_model()), tmp_path / "run.zip", time.monotonic
    calls.clear()
    monkeypatch.setattr(time, "monotonic", lambda: now() + 1e4 * (sum(calls) > 12_000))
    stopped = abc.sample(KEY, poisson_model(), checkpoint=file, max_seconds=1e3)
    assert stopped.epsilon > whole.epsilon and sum(calls) < 12_300
    assert_identical(abc.sample(KEY, poisson_model(), checkpoint=file), whole)
    assert sum(calls) < 1.03 * whole.num_simulations


@pytest.mark.slow
@pytest.mark.parametrize("hosted", [False, True])
def test_a_summary_and_a_distance_in_numpy(hosted):
    def on_host(rng, x):
        return 1e9 + x + rng.normal(size=25)

    simulate = (
        smcjax.on_host(on_host) if hosted else lambda key, x: x + jax.random.normal(key, (25,))
    )
    model = abc.Model(
        stats.norm(),
        simulate,
        np.full(25, 1e9 * hosted + 1),
        lambda data: np.array([np.mean(data) - 1e9 * hosted, np.median(data) * 0]),
        lambda first, second: np.abs(np.asarray(first) - second).max(),
    )
    assert_mean(abc.sample(KEY, model, 0.05), 1 / 1.041)


@pytest.mark.slow
def test_ragged_and_failed_data_sets_and_a_pilot_that_is_not_repeated(tmp_path):
    def simulate(rng, xs):
        calls.append(xs.size)
        return [np.full(1 + rng.poisson(3), x if x > 0.5 else np.nan) for x in xs]

    def summary(data):
        return np.histogram(data, 1)[1]  # which refuses NaN

    model = abc.Model(dist.Uniform(), smcjax.on_host(simulate, batched=True), [0.5], summary)
    for _ in range(2):
        calls.clear()
        with pytest.warns(SamplingWarning, match="simulations failed with NaN"):
            result = abc.sample(KEY, model, 1.0, checkpoint=tmp_path / "run.zip")
    assert result.particles.min() > 0.5 and sum(calls) < 100


@pytest.mark.slow
def test_a_small_budget_finds_two_moons():
    result = abc.sample(KEY, simulators.two_moons(np.zeros(2)), max_simulations=10_000)
    assert result.trusted
    assert result.num_simulations <= 10_000 and result.distinct_ess > 200
    assert result.epsilon * result.scales.max() < 0.04
    assert_mean(result, 0.5, lambda x: x.sum() > 0, max_se=0.04)


@pytest.mark.slow
def test_adjustment_removes_the_tolerance_from_a_linear_model():
    model = simulators.gaussian_linear(np.full(10, 0.5))
    plain, adjusted = (
        abc.sample(KEY, model, max_simulations=20_000, adjust=x) for x in (False, True)
    )
    assert plain.particles.mean() < 0.2 and plain.particles.var(axis=0).mean() > 0.06
    assert adjusted.particles.mean() == pytest.approx(0.25, abs=0.025)
    assert adjusted.particles.var(axis=0).mean() == pytest.approx(0.05, rel=0.1)


def test_adjustment_needs_the_default():
    with pytest.raises(ValueError, match="which kernel rules out"):
        abc.sample(KEY, poisson_model(), kernel=abc.one_hit(), adjust=True)


@pytest.mark.slow
def test_a_learned_summary_finds_the_mean_and_the_scale_in_raw_data():
    def simulate(key, x):
        return x["mean"] + jnp.exp(x["log_scale"]) * jax.random.normal(key, (20,))

    data = 1 + 0.5 * stats.norm.ppf((np.arange(20) + 0.5) / 20)
    data = np.random.default_rng(0).permutation(data)
    model = abc.Model({"mean": dist.Normal(0, 2), "log_scale": dist.Normal(0, 0.5)}, simulate, data)
    mean, log_scale = np.meshgrid(np.linspace(0, 2, 200), np.linspace(-2, 1, 200))
    logs = stats.norm.logpdf(data[:, None, None], mean, np.exp(log_scale)).sum(axis=0)
    masses = np.exp(logs - mean**2 / 8 - 2 * log_scale**2)

    def squared_error(model):
        particles = abc.sample(KEY, model, max_simulations=30_000).particles
        grids = {"mean": mean, "log_scale": log_scale}
        return sum(
            np.mean((particles[x] - np.average(y, None, masses)) ** 2) for x, y in grids.items()
        )

    assert squared_error(abc.learn_summary(KEY, model)) < squared_error(model) / 2
