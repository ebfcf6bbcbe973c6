"""Costly and large models get the effort that they need, and the same checks."""

import functools
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from tqdm import tqdm

import smcjax
from benchmarks.problems import PROBLEMS
from benchmarks.problems.heavy import heavy
from smcjax._backend import on_numpy
from smcjax._core import Particles, Population
from smcjax._running import _driver, _progress
from smcjax.phases import _ladder, _rounds
from smcjax.phases._check import Mixing
from tests.support import GAUSSIAN_LOG_EVIDENCE, KEY, assert_evidence, assert_identical, gaussian

pytestmark = pytest.mark.heavy
slow = pytest.mark.slow
HARDER = "modes_2", "eight_schools"
ways = pytest.mark.parametrize(
    "way", [lambda f: f, pytest.param(jax.jit, marks=slow)], ids=["numpy", "jax"]
)


@pytest.fixture
def costing(monkeypatch):
    """Make cheap models count as taking so many seconds."""
    return lambda seconds: monkeypatch.setattr(_ladder, "evaluation_seconds", lambda _: seconds)


def rows(count, prior=None, **options):
    model = smcjax.Model(
        prior or dist.Normal(), lambda x: dist.Normal(x.sum()).log_prob(np.zeros(count))
    )
    plan = smcjax.Sampler(model, **options)._plan
    return type(plan.algorithm).__name__, plan.num_chains


def test_the_rung_follows_the_cost_of_the_program():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    assert rows(100) == ("Rounds", 128)
    assert rows(200_000) == ("DrawsThenChains", 32)
    assert rows(200_000, flat) == rows(200_000, dist.Normal(jnp.zeros(20))) == ("Rounds", 32)
    assert rows(200_000, target_se=0.002) == ("Rounds", 32)
    assert rows(200_000, num_particles=12_800) == rows(200_000, phases=()) == ("Rounds", 128)
    assert rows(100, dist.Normal(jnp.zeros(2000))) == ("Rounds", 32)


@ways
@pytest.mark.parametrize("seconds", [1e-3, 5e-5], ids=["draws", "chains"])
@pytest.mark.parametrize("name", ["skewed_10", *(pytest.param(x, marks=slow) for x in HARDER)])
def test_a_low_rung_is_right_and_frugal(way, costing, name, seconds):
    costing(seconds)
    problem = PROBLEMS[name]()
    result = way(lambda key: smcjax.sample(key, problem.model))(KEY)
    assert result.trusted and problem.worst_mean_error(result) < 0.15
    assert result.num_evaluations < 150_000  # the top rung takes over 200,000
    assert_evidence(result, problem.log_evidence, max_se=0.05)


def test_independent_draws_that_fail_hand_over_to_gradients(costing, monkeypatch):
    costing(1e-3)
    monkeypatch.setattr("smcjax.phases._costly._LEAST_EFFICIENCY", 2.0)
    result = smcjax.sample(KEY, gaussian())
    assert result.trusted and np.isfinite(result.history.acceptance[result.num_stages - 1])
    assert_evidence(result, GAUSSIAN_LOG_EVIDENCE, max_se=0.02)


@slow
def test_a_result_of_the_first_rung_serves_as_any_other(costing):
    costing(1e-3)
    y = np.array([1.0, 0.4, 1.3, 0.8])

    def model(y):
        return smcjax.Model(dist.Normal(), lambda x, y: dist.Normal(x).log_prob(y), (y,))

    def log_evidence(y):
        return stats.multivariate_normal(cov=1 + np.eye(len(y))).logpdf(y)

    sampler = smcjax.Sampler(model(y[:2]))
    first, second = (sampler.run(key) for key in jax.random.split(KEY))
    assert first.weights.std() > 0
    assert first.to_arviz().posterior["x"].mean() == pytest.approx(1.4 / 3, abs=0.06)
    assert_evidence(smcjax.pool([first, second]), log_evidence(y[:2]))
    assert_evidence(smcjax.sample(KEY, model(y), start=first), log_evidence(y))
    assert_evidence(sampler.frozen(first).run(KEY), log_evidence(y[:2]))
    slope = jax.grad(lambda y: smcjax.sample(KEY, model(y)).log_evidence)(jnp.array(y))
    np.testing.assert_allclose(slope, y.sum() / 5 - y, atol=0.05)


def test_more_modes_than_few_chains_can_hold(costing):
    costing(5e-5)
    centres, weights = np.linspace(-11, 11, 12), np.linspace(1, 2, 12) / 18
    law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(centres, 0.1))
    result = smcjax.sample(KEY, smcjax.Model(dist.Uniform(-12, 12), law.log_prob))
    assert result.trusted and result.weights.size == 12_800
    assert_evidence(result, -np.log(24), max_se=0.01)


def test_a_checkpoint_keeps_its_rung(costing, tmp_path):
    whole, options = smcjax.sample(KEY, gaussian()), {"checkpoint": tmp_path / "run.zip"}
    with pytest.warns(smcjax.SamplingWarning, match="needs about"):
        smcjax.sample(KEY, gaussian(), max_evaluations=50_000, **options)
    costing(1e-3)
    assert_identical(smcjax.sample(KEY, gaussian(), **options).particles, whole.particles)


def test_the_rounding_of_a_large_evidence_is_not_worked_on():
    sampler = smcjax.Sampler(gaussian(offset=-5e5))
    state = sampler.init(KEY)
    while not sampler.done(state):
        state = sampler.step(state)
    assert sampler.result(state).num_evaluations < 300_000


def correlated(size):
    """The data say much of the sum, which no diagonal shape can follow."""
    y = np.random.default_rng(0).normal(size=size)
    model = smcjax.Model(
        dist.Normal(jnp.zeros(size)),
        lambda x: dist.Normal(x).log_prob(y).sum() + dist.Normal(x.sum(), 0.5).log_prob(0),
    )
    total = stats.norm(y.sum() / 2, np.sqrt(size / 2 + 0.25)).logpdf(0)
    return model, stats.norm(0, 2**0.5).logpdf(y).sum() + total


@ways
def test_over_a_thousand_correlated_parameters(way):
    model, log_evidence = correlated(1100)
    result = way(lambda key: smcjax.sample(key, model))(KEY)
    assert result.trusted and result.num_evaluations < 100_000
    assert_evidence(result, log_evidence, max_se=0.05)
    assert np.std(result.particles.sum(axis=1)) == pytest.approx(0.5, rel=0.1)


def test_drift_is_told_from_chance_among_many_coordinates(num_chains=32):
    position = np.random.default_rng(0).normal(size=(20_000, 20 * num_chains)).astype("f4")
    position[7, 10 * num_chains :] += 1
    zeros = np.zeros(position.shape[1], "f4")
    population = Population(Particles(position, zeros, position[0]), zeros, num_chains)
    assert np.flatnonzero(on_numpy(Mixing.of, population).drifts).tolist() == [7]


def test_a_posterior_comes_before_a_long_pass(monkeypatch, tmp_path):
    monkeypatch.setattr(_rounds, "_FAR", 0.0)
    whole = smcjax.sample(KEY, gaussian())
    assert whole.trusted
    assert_evidence(whole, GAUSSIAN_LOG_EVIDENCE, max_se=0.01)
    spent = np.cumsum(whole.history.num_evaluations) + whole._other_evaluations
    budget = spent[np.argmax(whole.history.temperature == 1)]
    with pytest.warns(smcjax.SamplingWarning, match="are the posterior.*needs about"):
        result = smcjax.sample(KEY, gaussian(), max_evaluations=budget)
    assert np.isnan(result.log_evidence) and np.isnan(result.log_evidence_se) and not result.flags
    assert abs(result.mean() - 0.5) < 4 * result.mean_se() < 0.06
    assert 1 / 3 < result._needed / (whole.num_evaluations - result.num_evaluations) < 3
    smcjax.save(tmp_path / "result.zip", result)
    assert "mean_se" in repr(smcjax.load(tmp_path / "result.zip"))
    with pytest.raises(smcjax.SamplingError, match="log Z"):
        smcjax.compare({"short": result, "whole": whole})


def ticking(monkeypatch):
    """Give the driver a clock that gains a second whenever it is read."""
    ticks = itertools.count()
    monkeypatch.setattr(_driver, "time", types.SimpleNamespace(monotonic=lambda: next(ticks)))
    return ticks


@pytest.mark.parametrize("readings", [20, 600], ids=["in the first state", "in a stage"])
def test_the_deadline_is_heard_between_batches(monkeypatch, readings):
    whole = smcjax.sample(KEY, gaussian())
    ticks = ticking(monkeypatch)
    with pytest.warns(smcjax.SamplingWarning, match="not yet the posterior"):
        result = smcjax.sample(KEY, gaussian(), max_seconds=readings)
    assert next(ticks) < readings + 20
    assert 128 * (readings - 30) < result.num_evaluations <= 256 * (readings + 5)
    done = slice(int(result.num_stages))
    np.testing.assert_array_equal(result.history.ess[done], whole.history.ess[done])


def test_a_checkpoint_advances_however_short_the_time(monkeypatch, tmp_path):
    ticking(monkeypatch)
    for _ in range(2):  # the first call only begins the run
        with pytest.warns(smcjax.SamplingWarning):
            result = smcjax.sample(KEY, gaussian(), max_seconds=3, checkpoint=tmp_path / "run.zip")
    assert result.num_stages == 1


def test_the_bar_shows_the_phase_and_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "tqdm", functools.partial(tqdm, mininterval=0))
    smcjax.sample(KEY, gaussian(), progress=True)
    lines = capsys.readouterr().err.split("\r")
    assert any("finding, stage" in x and " left" in x for x in lines)
    assert "weighing, stage" in lines[-1] and " left" not in lines[-1]


@ways
def test_a_solvers_error_costs_only_its_point(way):
    equinox = pytest.importorskip("equinox")

    @jax.jit
    def solved(x):
        return equinox.error_if(x, abs(x) > 30, "max_steps")

    model = smcjax.Model(dist.Normal(0, 20), lambda x: dist.Normal(solved(x)).log_prob(1.0))
    result = way(lambda key: smcjax.sample(key, model))(KEY)
    assert result.trusted and result.num_nans > 1000
    assert_evidence(result, stats.norm(0, np.hypot(20, 1)).logpdf(1), max_se=0.01)


def test_an_error_within_the_posterior_is_flagged():
    equinox = pytest.importorskip("equinox")
    model = smcjax.Model(dist.Normal(), lambda x: -(equinox.error_if(x, x > 1, "failed") ** 2))
    with pytest.warns(smcjax.SamplingWarning, match="NaN"):
        smcjax.sample(KEY, model)


@slow
@pytest.mark.parametrize("name", ["lynx", "exact_gp", "wide", "tall"])
def test_a_heavy_model(name):
    problem = heavy(name)
    result = smcjax.sample(KEY, problem.model)
    assert result.trusted and result.num_evaluations < 100_000
    error = np.hypot(result.log_evidence_se, problem.reference_se)
    assert abs(result.log_evidence - problem.log_evidence) < 4 * error < 0.2


@slow
def test_diffrax_with_its_defaults():
    pytest.importorskip("diffrax")
    result = smcjax.sample(KEY, heavy("dose").model)
    assert result.trusted and result.num_nans > 0
    medians = [result.summary()[name]["50%"] for name in ("ka", "Km", "Vm", "sigma")]
    np.testing.assert_allclose(medians, [0.755, 0.98, 0.897, 0.125], rtol=0.15)
