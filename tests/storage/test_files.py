"""Checkpoints and saved results."""

import collections
import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import smcjax
from smcjax import SamplingWarning, Status, abc, ssm
from smcjax._models import digest_of
from tests.ssm.series_models import random_walk
from tests.storage.resumable import DATA, LOG_EVIDENCE, MEAN, log_likelihood, run
from tests.support import KEY, WALK, assert_evidence, assert_identical, assert_mean

VERSION_1 = Path(__file__).with_name("version1")
Pair = collections.namedtuple("Pair", "count rates")


@pytest.fixture
def stopped(tmp_path):
    """The checkpoint of a run that spent its budget."""
    with pytest.warns(SamplingWarning, match="max_evaluations or max_seconds ran out"):
        result = run(checkpoint=tmp_path / "run.zip", max_evaluations=4000)
    assert result.status == Status.BUDGET_SPENT and np.isnan(result.log_evidence)
    assert result.num_stages == 2
    return tmp_path / "run.zip"


def test_a_resumed_run_is_the_unbroken_one(stopped):
    resumed = run(checkpoint=stopped)
    assert_identical(resumed, run())
    assert_identical(resumed, run(checkpoint=stopped, max_seconds=1e-9))  # it is finished
    assert [path.name for path in stopped.parent.iterdir()] == ["run.zip"]


def with_version(path, version):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["header.json"] = json.dumps(json.loads(members["header.json"]) | {"version": version})
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"points.position.npy") + 500] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda path: os.truncate(path, 5000), {}, "is truncated"),
        (lambda path: os.truncate(path, 0), {}, "is truncated"),
        (flip_a_bit, {}, "damaged"),
        (lambda path: with_version(path, 7), {}, "newer format version 7"),
        (lambda path: shutil.copy(VERSION_1 / "result.zip", path), {}, "not a checkpoint"),
        (None, {"data": DATA + np.r_[0, 0, 1e-6]}, "another data set"),
        (None, {"function": lambda x, data: 1.01 * log_likelihood(x, data)}, "another model"),
        (None, {"record": lambda particles, weights: weights[0]}, "differs in record"),
        (None, {"refine": True}, "differs in refine"),
        (None, {"seed": 1}, "another configuration: it differs in key"),
        (None, {"size": 800}, "differs in num_particles"),
        (None, {"path": smcjax.paths.tempering(0.6)}, "differs in path"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_left_alone(stopped, spoil, options, message):
    if spoil:
        spoil(stopped)
    before = stopped.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(checkpoint=stopped, **options)
    assert stopped.read_bytes() == before


@pytest.mark.parametrize("edit", [{"scale": 1.0}, {"penalty": 0.5}])
def test_a_small_edit_is_not_drowned_by_many_observations(tmp_path, edit):
    def fit(scale=10.0, penalty=0.0):
        def model(y):
            x = numpyro.sample("x", dist.Normal(0, scale))
            numpyro.factor("penalty", -penalty)
            numpyro.sample("y", dist.Normal(x), obs=y)

        data = np.random.default_rng(0).normal(size=30_000)
        options = {"checkpoint": tmp_path / "run.zip", "max_evaluations": 1, **WALK}
        return smcjax.sample(KEY, smcjax.from_numpyro(model, data), 400, **options)

    with pytest.warns(SamplingWarning, match="ran out"):
        fit()
    with pytest.raises(ValueError, match="another model"):
        fit(**edit)


def test_the_hash_sees_kinds_sizes_and_strings():
    def filtered(size):
        return ssm.parameter_model(dist.Normal(), lambda x: random_walk(), DATA, size)

    def hosted(*args):
        return smcjax.Model(dist.Normal(), smcjax.on_host(print), args)

    models = [dist.Normal(), dist.Laplace(), filtered(5), filtered(6), hosted("a"), hosted("b")]
    models += [hosted([1, 2]), hosted([1, 3]), filtered(5)]
    assert len({digest_of(getattr(x, "_joint", x)) for x in models}) == 8


def test_the_hash_does_not_depend_on_the_order_of_a_distributions_leaves(monkeypatch):
    """NumPyro takes that order from a set of strings, so it differs between processes."""
    prior = dist.Normal(1.0, 2.0).expand([3])
    before, fields = digest_of(prior), dist.Normal.gather_pytree_data_fields()
    monkeypatch.setattr(dist.Normal, "gather_pytree_data_fields", lambda *_: fields[::-1])
    assert digest_of(prior) == before != digest_of(dist.Normal(2.0, 1.0).expand([3]))


def test_a_failed_write_leaves_the_earlier_checkpoint(stopped, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    before = stopped.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        run(checkpoint=stopped)
    assert stopped.read_bytes() == before and len(list(stopped.parent.iterdir())) == 1


def test_files_of_version_1_open(tmp_path):
    resumed = run(checkpoint=shutil.copy(VERSION_1 / "checkpoint.zip", tmp_path))
    stored = np.load(VERSION_1 / "checkpoint.zip")["state.history.temperature"]
    np.testing.assert_array_equal(resumed.history.temperature[:2], stored[:2])
    for result in (resumed, smcjax.load(VERSION_1 / "result.zip")):
        assert_mean(result, MEAN, lambda x: x["mean"])
        assert_evidence(result, LOG_EVIDENCE, max_se=0.5)
        assert "1,600 particles" in repr(result.summary())


def static_result():
    prior = Pair(dist.Poisson(3.0), [dist.Gamma(2.0), {"a/b": dist.Dirichlet(np.ones(3))}])
    model = smcjax.Model(prior, lambda x: dist.Normal(x.count * x.rates[0]).log_prob(DATA))
    return smcjax.sample(KEY, model, path=smcjax.paths.data_tempering())


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        static_result,
        lambda: run(refine=True, size=4000, recycle=smcjax.estimators.recycling()),
        lambda: jax.vmap(lambda data: run(data))(np.stack([DATA, -DATA])),
        lambda: abc.rejection(KEY, abc.Model(dist.Normal(), lambda key, x: x, 0.0), 0.5),
        lambda: ssm.particle_filter(KEY, random_walk(), DATA),
        lambda: ssm.sample_paths(KEY, random_walk(), DATA),
    ],
)
def test_results_come_back_whole(make, tmp_path):
    smcjax.save(tmp_path / "result", result := make())
    loaded = smcjax.load(tmp_path / "result")
    assert type(loaded) is type(result) and repr(loaded) == repr(result)
    has_model = hasattr(result, "_likelihood")
    assert_identical(loaded, dataclasses.replace(result, _likelihood=None) if has_model else result)
    if isinstance(result, smcjax.Result):
        assert_identical(loaded.mean_se(), result.mean_se())
        assert loaded._layout.sites == result._layout.sites


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor mixing")
@pytest.mark.parametrize("sampler", [ssm.pmmh, ssm.particle_gibbs])
def test_chains_go_on_from_a_file(sampler, tmp_path):
    def model_at(centre):
        return ssm.Model(
            lambda: dist.Normal(centre),
            lambda x, t: dist.Normal(centre),
            lambda x, t: dist.Normal(x),
        )

    model = ssm.parameter_model(dist.Normal(), model_at, DATA, 20)
    smcjax.save(tmp_path / "chains", first := sampler(KEY, model, 5, 200))
    second = sampler(jax.random.key(1), model, 100, 200, start=smcjax.load(tmp_path / "chains"))
    assert np.corrcoef(first.draws[-1], second.draws[0])[0, 1] > 0.25
    assert_mean(second, 0.6)
    with pytest.raises(ValueError, match="pass the same model and num_chains"):
        sampler(KEY, model, start=first)
    if sampler is ssm.pmmh:
        with pytest.raises(ValueError, match="other data"):
            sampler(
                KEY, ssm.parameter_model(dist.Normal(), model_at, -DATA, 20), 5, 200, start=first
            )


@pytest.mark.slow
def test_abc_resumes_with_a_larger_budget(tmp_path):
    model = abc.Model(dist.Normal(), lambda key, x: x + jax.random.normal(key, (2,)), np.ones(2))
    with pytest.warns(SamplingWarning, match="ran out"):
        abc.sample(KEY, model, 0.1, max_simulations=50_000, checkpoint=tmp_path / "abc")
    resumed = abc.sample(KEY, model, 0.1, checkpoint=tmp_path / "abc")
    assert_identical(resumed, abc.sample(KEY, model, 0.1))


@pytest.mark.slow
@pytest.mark.heavy
def test_a_run_that_is_killed_twenty_times(tmp_path):
    def start(name):
        files = tmp_path / f"{name}.checkpoint", tmp_path / f"{name}.result"
        cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
        cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        command = [sys.executable, "-m", "tests.storage.resumable", *files]
        return subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | cache)

    with start("unbroken") as process:
        process.communicate()
    rng, stages, in_a_write = np.random.default_rng(0), [], 0
    for attempt in range(20):
        with start("broken") as process:
            for _ in range(rng.integers(3, 6)):
                assert process.stdout.readline()
            time.sleep(attempt % 2 * rng.uniform(0, 0.03))
            process.kill()
        assert process.returncode == -signal.SIGKILL
        in_a_write += any(tmp_path.glob(".*.partial"))
        stages.append(int(np.load(tmp_path / "broken.checkpoint")["num_stages"]))
    with start("broken") as process:
        process.communicate()
    assert in_a_write and stages == sorted(stages) and stages[0] < stages[-1] < 1000
    assert_identical(*(smcjax.load(tmp_path / f"{name}.result") for name in ("broken", "unbroken")))
    assert not any(tmp_path.glob(".*.partial"))
