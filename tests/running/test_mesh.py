"""Runs on several virtual CPU devices."""

import contextlib
import functools
import json
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import smcjax
from benchmarks import traffic
from smcjax import SamplingWarning, abc, kernels, moves, paths, ssm
from tests.paths import test_custom as custom
from tests.paths import test_growing as growing
from tests.ssm import test_parameters as parameters
from tests.ssm.series_models import EXACT, READINGS, turning
from tests.storage.resumable import DATA, LOG_EVIDENCE, MEAN, run
from tests.support import (
    KEY,
    WALK,
    assert_evidence,
    assert_honest,
    assert_identical,
    assert_mean,
    assert_unbiased,
    gaussian,
    gaussian_copies,
    many_runs,
    mesh_of,
    normal_terms,
)

slow = pytest.mark.slow
COPIES, COPIES_LOG_EVIDENCE = gaussian_copies(6, scale=0.5)
SIMULATOR = abc.Model(dist.Normal(), lambda key, x: x + jax.random.normal(key), 1.0)


def test_a_sharded_run_is_right_resumes_and_is_saved(tmp_path, capsys):
    options = {"size": 16_000, "mesh": mesh_of(2, 2)}
    result = run(**options)
    assert_evidence(result, LOG_EVIDENCE, max_se=0.2)
    assert_mean(result, MEAN, lambda x: x["mean"])
    assert {x.data.shape for x in result.particles["mean"].addressable_shards} == {(4000,)}
    assert np.unique(result.particles["mean"]).size > 4000  # the blocks are no copies
    assert np.all(result.history.num_evaluations[:2] == 16_000 - result._final.num_chains)

    with pytest.warns(SamplingWarning, match="ran out"):
        run(checkpoint=tmp_path / "run", max_seconds=1e-9, **options)
    with pytest.raises(ValueError, match=r"differs in .*mesh"):
        run(checkpoint=tmp_path / "run", size=16_000)
    assert_identical(run(checkpoint=tmp_path / "run", progress=True, **options), result)
    assert "temperature 1," in capsys.readouterr().err

    smcjax.save(tmp_path / "result", result)
    errors = [x.mean_se()["mean"] for x in (smcjax.load(tmp_path / "result"), result)]
    np.testing.assert_allclose(*errors, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mesh": 8}, "mesh must"),
        ({"num_particles": 1001}, "not a multiple of the mesh's 8 devices; use 1000 or 1008"),
        ({"move": moves.waste_free(50)}, "num_chains=50 is not a multiple .* use 48 or 56"),
        ({"recycle": smcjax.estimators.recycling()}, "leave out mesh"),
    ],
)
def test_what_does_not_shard_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smcjax.Sampler(COPIES, **{"mesh": mesh_of(8)} | options)


@slow
@pytest.mark.parametrize("count", [1, 2, 3, 8])
def test_the_default_on_any_number_of_devices(count):
    result = smcjax.sample(KEY, COPIES, mesh=mesh_of(count))
    assert result.refined and abs(result.smc_log_evidence - COPIES_LOG_EVIDENCE) < 0.2
    assert_evidence(result, COPIES_LOG_EVIDENCE, max_se=0.005)
    assert_mean(result, 0.8)
    assert result.resample(KEY, 5).shape == (5, 6) and len(result.summary()) == 6


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"num_particles": 12_800, "move": moves.waste_free(64)},
        {"num_particles": 2000, "move": moves.resample_move(resampling="multinomial")},
    ],
)
def test_error_bars_stay_honest(options):
    model, truth = gaussian_copies(2, scale=0.2)
    runs = many_runs(model, 200, mesh=mesh_of(8), max_stages=20, **WALK, **options)
    assert_honest(runs.log_evidence, runs.log_evidence_se, truth)
    assert_honest(runs.mean()[:, 0], runs.mean_se()[:, 0], 1 / 1.04)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"path": paths.data_tempering(), "move": moves.waste_free(kappa=5)},
        {"move": moves.resample_move(ess_fraction=0.3, resampling="residual")},
        {"move": moves.unadjusted_hmc(), "variance_estimator": smcjax.estimators.genealogy(2)},
        {"kernel": kernels.copula(), "start": "laplace"},
    ],
)
def test_other_parts(options):
    result = smcjax.sample(KEY, COPIES, mesh=mesh_of(4), refine=False, **options)
    assert_evidence(result, COPIES_LOG_EVIDENCE)
    assert_mean(result, 0.8)


@slow
def test_other_paths_and_models():
    sample = functools.partial(smcjax.sample, KEY, mesh=mesh_of(4), **WALK)
    score = smcjax.Model(dist.Normal(), lambda x: x)
    assert_evidence(sample(score, path=paths.levels(3.0)), -6.6077, max_se=0.2)
    path = paths.custom(custom.scaled, args=(custom.FEATURES,))
    assert_evidence(sample(custom.scaled(1.0, custom.FEATURES), path=path), custom.LOG_EVIDENCE)
    whole = smcjax.sample(KEY, growing.MODEL).log_evidence
    assert_evidence(sample(growing.MODEL, path=paths.growing(growing.extend)), whole, max_se=0.2)
    counts = smcjax.Model(dist.Poisson(3.0), lambda n: n * np.log(0.5))
    assert_evidence(sample(counts, kernel=None), -1.5)
    hosted = smcjax.Model(dist.Normal(), smcjax.on_host(lambda x: -(x**2) / 2, batched=True))
    assert_evidence(sample(hosted), -np.log(2) / 2)
    filtered = ssm.smc2(KEY, parameters.model(), mesh=mesh_of(4))
    assert_evidence(filtered, parameters.exact()[1][-1])


@slow
def test_a_sharded_run_goes_on_and_freezes():
    def model(size):
        return smcjax.Model(dist.Normal(), normal_terms, (np.ones(size),))

    sampler = smcjax.Sampler(model(3), mesh=mesh_of(4), **WALK)
    first = sampler.run(KEY)
    assert_mean(smcjax.sample(KEY, model(9), start=first, mesh=mesh_of(4), **WALK), 0.9)
    with pytest.raises(ValueError, match="was on 4 devices, not 1"):
        smcjax.Sampler(model(9), start=first)
    runs = jax.vmap(sampler.frozen(first, 64).run)(jax.random.split(KEY, 1000))
    assert_unbiased(np.exp(runs.log_evidence), np.exp(-3 / 8) / 2 / (2 * np.pi) ** 1.5)
    assert_mean(smcjax.pool(runs), 0.75)


@slow
@pytest.mark.parametrize("epsilon", [0.1, [1.0, 0.3, 0.1]])
@pytest.mark.parametrize("sample", [abc.sample, abc.population_monte_carlo])
def test_abc(sample, epsilon):
    result = sample(KEY, SIMULATOR, epsilon, 8000, mesh=mesh_of(8))
    assert_evidence(result, np.log(jnp.diff(dist.Normal(0, 2**0.5).cdf(np.r_[0.9, 1.1]))[0]))
    assert_mean(result, 0.5)
    with pytest.warns(SamplingWarning, match="ran out"):
        short = sample(KEY, SIMULATOR, epsilon, 8000, mesh=mesh_of(8), max_simulations=50_000)
    assert short.num_simulations <= 50_000


@slow
@pytest.mark.parametrize(("transform", "data"), [(jax.jit, DATA), (jax.vmap, np.stack([DATA] * 2))])
def test_progress_changes_nothing_when_traced(transform, data):
    runs = (functools.partial(run, progress=x, mesh=mesh_of(4)) for x in (True, False))
    assert_identical(*(transform(x)(data).particles for x in runs))


@slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_mesh_that_is_in_use_already(kind):
    mesh = jax.make_mesh((8,), ("devices",), axis_types=(kind,), devices=jax.devices("cpu"))
    data = jax.device_put(DATA, NamedSharding(mesh, PartitionSpec()))
    assert_mean(run(data, mesh=mesh), MEAN, lambda x: x["mean"])
    refusal = pytest.raises(ValueError, match="explicit axes")
    with jax.set_mesh(mesh), refusal if kind == AxisType.Explicit else contextlib.nullcontext():
        assert_mean(run(data, mesh=mesh), MEAN, lambda x: x["mean"])


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda key: ssm.particle_filter(key, turning(), READINGS).log_likelihood, EXACT[0]),
        pytest.param(lambda key: smcjax.sample(key, gaussian()).mean(), 0.5, marks=slow),
    ],
)
def test_batches_of_runs(function, truth):
    run_all = smcjax.batched(function, mesh_of(8))
    values = run_all(jax.random.split(KEY, 16))
    assert_unbiased(values, truth)
    assert np.unique(values).size == 16 and len(values.sharding.device_set) == 8
    with pytest.raises(ValueError, match="use 8 or 16"):
        run_all(jax.random.split(KEY, 9))


@slow
def test_a_device_holds_its_share_and_chains_exchange_nothing():
    def compiled(count, length):
        move = moves.waste_free(256)
        sampler = smcjax.Sampler(COPIES, 256 * length, move=move, mesh=mesh_of(count))
        return jax.jit(smcjax.Sampler.run).lower(sampler, KEY).compile()

    few, many, long = compiled(2, 1024), compiled(8, 1024), compiled(8, 8192)
    assert traffic.bytes_held(many) < 0.4 * traffic.bytes_held(few)
    assert traffic.bytes_exchanged(long) < 1.05 * traffic.bytes_exchanged(many)
    scopes = [exchange.scope for exchange in traffic.exchanges(long)]
    assert scopes and "/chains/" in long.as_text() and not any("/chains/" in x for x in scopes)


@slow
def test_two_processes(tmp_path):
    tools = all(map(shutil.which, ["unshare", "ip"]))
    if not tools or subprocess.run(["unshare", "-rn", "true"], capture_output=True).returncode:
        pytest.skip("no network namespace can be made here")
    script = 'ip link set lo up; PYTHONHASHSEED=1 "$@" 1 & PYTHONHASHSEED=0 "$@" 0 && wait $!'
    host = ["timeout", "300", sys.executable, "-m", "tests.running.one_host", tmp_path]
    subprocess.run(["unshare", "-rn", "sh", "-c", script, "sh", *host], check=True)
    first, second = (json.loads((tmp_path / f"{index}.json").read_text()) for index in (0, 1))
    assert first == second and first["devices"] == [2, 4]
    assert first["resumed"] == first["unbroken"] and abs(first["abc"] - 0.5) < 0.05
    result = smcjax.load(tmp_path / "result")
    assert result.log_evidence == first["unbroken"]
    assert_evidence(result, LOG_EVIDENCE, max_se=0.01)
    assert_mean(result, MEAN, lambda x: x["mean"])
