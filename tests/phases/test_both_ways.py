"""The defaults give the same answers on NumPy, in an eager call, and on JAX, under `jit`."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from benchmarks.problems import PROBLEMS
from smcjax import abc
from smcjax._backend import _crossing
from smcjax.phases import _rounds
from tests.support import (
    GAUSSIAN_LOG_EVIDENCE,
    KEY,
    assert_evidence,
    assert_identical,
    assert_mean,
    compilations,
    gaussian,
)

pytestmark = pytest.mark.heavy
slow = pytest.mark.slow
ways = pytest.mark.parametrize(
    "way", [lambda f: f, pytest.param(jax.jit, marks=slow)], ids=["numpy", "jax"]
)


def on_host():
    return smcjax.Model(dist.Normal(), smcjax.on_host(stats.norm(1).logpdf, batched=True))


@ways
@pytest.mark.parametrize("name", ["eight_schools", "modes_2", "skewed_10", "no_gradient_5"])
def test_the_phases(way, name):
    problem = PROBLEMS[name]()
    result = way(lambda key: smcjax.sample(key, problem.model))(KEY)
    assert result.trusted and problem.worst_mean_error(result) < 0.1
    assert_evidence(result, problem.log_evidence, max_se=0.02)


@ways
def test_importance_sampling_on_the_host(way):
    result = way(lambda key: smcjax.sample(key, on_host()))(KEY)
    assert result.trusted
    assert_evidence(result, GAUSSIAN_LOG_EVIDENCE, max_se=0.0201)
    assert_mean(result, 0.5)


@ways
def test_importance_sampling_for_abc(way):
    model = abc.Model(dist.Normal(), lambda key, x: x + jax.random.normal(key), 1.0)
    result = way(lambda key: abc.sample(key, model, 0.05))(KEY)
    assert result.trusted
    assert_evidence(result, np.log(np.diff(stats.norm(0, 2**0.5).cdf([0.95, 1.05]))[0]))
    assert_mean(result, 0.5, max_se=0.04)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("make", [gaussian, on_host])
def test_eager_stages_have_the_types_of_traced_ones_and_make_up_the_run(make, wide):
    def types(tree):
        return {
            jax.tree_util.keystr(k): (x.shape, x.dtype) for k, x in jax.tree.leaves_with_path(tree)
        }

    with jax.enable_x64(wide):
        sampler = smcjax.Sampler(make(), 1000)
        state, traced = sampler.init(KEY), jax.eval_shape(sampler.init, KEY)
        if wide:  # where a sum of integers widens, and a branch's two sides can differ
            assert types(jax.eval_shape(sampler.step, traced)) == types(traced)
        while not sampler.done(state):
            assert types(state) == types(traced)
            state = sampler.step(state)
        assert types(state) == types(traced)
        result = sampler.result(state)
        assert types(result) == types(jax.eval_shape(sampler.result, state))
        assert all(
            isinstance(x, jax.Array)
            for x in jax.tree.leaves((state, result.particles, result.status))
        )
        assert_identical(result, sampler.run(KEY))


def test_an_eager_run_compiles_only_the_model():
    """Its draws, its density with a gradient, without one and in 64 bits, and its parameters."""
    model, key = smcjax.Model(dist.Normal(np.zeros(7)), lambda x: -(x**4).sum()), jax.random.key(1)
    jax.device_put(0)
    with compilations() as seen:
        smcjax.sample(key, model)
    assert len(seen) == 5


def test_compiling_ahead_covers_a_hierarchy_exactly_and_changes_no_result(monkeypatch):
    def model():
        scale = numpyro.sample("scale", dist.LogNormal(0.0, 0.5))
        effects = numpyro.sample("effects", dist.Normal(np.zeros(3), scale))
        numpyro.sample("y", dist.Normal(effects), obs=np.ones(3))

    ahead, run, queued, called = _crossing._Program.compile_elsewhere, _crossing.Call.run, [], []
    monkeypatch.setattr(
        _crossing._Program, "compile_elsewhere", lambda x: queued.append(x) or ahead(x)
    )
    monkeypatch.setattr(
        _crossing.Call, "run", lambda x: (x.leaves and called.append(x.program)) or run(x)
    )
    result = smcjax.sample(KEY, smcjax.from_numpyro(model), 6400)
    assert set(queued) == set(called)
    monkeypatch.setattr(_rounds, "compile_ahead", lambda work: None)
    assert_identical(result, smcjax.sample(KEY, smcjax.from_numpyro(model), 6400))


@pytest.mark.parametrize(("make", "size"), [(gaussian, 1009), (gaussian, 115), (on_host, 1009)])
def test_any_number_of_particles_gets_the_default(make, size):
    result = smcjax.sample(KEY, make(), size, target_se=0.02)
    assert result.particles.shape == result.weights.shape == (size,)
    assert_evidence(result, GAUSSIAN_LOG_EVIDENCE, max_se=0.0201)
    assert_mean(result, 0.5, max_se=2 / size**0.5)
