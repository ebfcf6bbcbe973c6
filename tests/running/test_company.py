"""Runs that share a process, a path or a disk with others."""

import errno
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import smcjax
from smcjax import Status
from tests.support import GAUSSIAN_LOG_EVIDENCE, KEY, assert_evidence, gaussian, normal_terms

PROCESSES = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist, smcjax

x = np.linspace(0, 1, 30)

def two_processes():
    for name in "ab":
        length = numpyro.sample(f"length_{name}", dist.LogNormal(-1, 0.5))
        matrix = jnp.exp(-(((x - x[:, None]) / length) ** 2)) + 0.1 * np.eye(30)
        numpyro.sample(name, dist.MultivariateNormal(0, matrix), obs=np.sin(5 * x))

model = smcjax.from_numpyro(two_processes)
named = {"kernel": smcjax.kernels.mala(), "refine": False}
with ThreadPoolExecutor(2) as pool:
    runs = pool.map(lambda x: smcjax.sample(jax.random.key(0), model, 1024, **x), [{}, named])
    assert np.ptp([x.log_evidence for x in runs]) < 0.5
"""


def test_factorisations_in_one_model_and_in_several_threads():
    """In a process of its own, since nothing ends a deadlock of XLA's threads."""
    subprocess.run([sys.executable, "-c", PROCESSES], check=True, timeout=300)


def test_numpyro_models_in_threads():
    def model(y):
        x = numpyro.sample("x", dist.Normal())
        time.sleep(0.002)  # while another thread begins to trace
        numpyro.sample("y", dist.Normal(x), obs=y)

    def fit(y):
        return smcjax.sample(KEY, smcjax.from_numpyro(model, y), 512).log_evidence

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(fit, np.linspace(-1, 1, 8)))
    np.testing.assert_allclose(found, normal_terms(0, np.linspace(-1, 1, 8), 2**0.5), atol=0.05)


@pytest.mark.filterwarnings("ignore::smcjax.SamplingWarning")
@pytest.mark.parametrize("options", [{}, {"kernel": smcjax.kernels.random_walk(), "refine": False}])
def test_each_of_two_runs_on_the_host_is_stopped_within_its_stage(options):
    both, calls = threading.Barrier(2), [0, 0]

    def run(index):
        def slow(x):
            calls[index] += 1
            time.sleep(0.02 if calls[index] > 2000 else 0)
            return -50 * np.sum(x**2)

        model = smcjax.Model(dist.Normal(np.zeros(2)), smcjax.on_host(slow))
        calls[index] = -(10**9)
        smcjax.sample(KEY, model, 2000, max_evaluations=2001, **options)  # which compiles it
        calls[index] = 0
        both.wait()
        return smcjax.sample(KEY, model, 2000, max_seconds=2, max_evaluations=1e6, **options)

    with ThreadPoolExecutor(2) as pool:
        assert all(x.status == Status.BUDGET_SPENT for x in pool.map(run, range(2)))
    assert max(calls) < 2300


def test_a_second_run_on_a_checkpoint_is_refused(tmp_path):
    inside, refused, path = threading.Event(), threading.Event(), tmp_path / "run.zip"

    def waiting(x):
        inside.set()
        refused.wait(60)
        return -(x**2)

    model = smcjax.Model(dist.Normal(), smcjax.on_host(waiting, batched=True))
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(smcjax.sample, KEY, model, checkpoint=path)
        inside.wait(60)
        with pytest.raises(ValueError, match="Another run is using"):
            smcjax.sample(KEY, model, checkpoint=path)
        refused.set()
        assert (
            first.result().log_evidence == smcjax.sample(KEY, model, checkpoint=path).log_evidence
        )
    assert os.listdir(tmp_path) == ["run.zip"]


def test_a_full_disk_does_not_end_the_run(tmp_path, monkeypatch):
    saves, path = [], tmp_path / "run.zip"

    def sync(descriptor):
        saves.append(descriptor)
        if saves[1:]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.warns(UserWarning, match=r"goes on without saving.*No space.*run\.zip"):
        result = smcjax.sample(KEY, gaussian(), checkpoint=path)
    assert_evidence(result, GAUSSIAN_LOG_EVIDENCE)
    with pytest.raises(OSError, match=r"No space.*result\.zip"):
        smcjax.save(tmp_path / "result.zip", result)
    assert os.listdir(tmp_path) == ["run.zip"]


def test_an_edit_that_no_particle_shows_is_refused(tmp_path):
    def model(low):
        return smcjax.Model(
            dist.Normal(), lambda x: jnp.where(x > low, normal_terms(x, -1), -np.inf)
        )

    smcjax.sample(KEY, model(0.0), checkpoint=tmp_path / "run.zip")
    assert smcjax.sample(KEY, model(0.0), checkpoint=tmp_path / "run.zip").trusted
    with pytest.raises(ValueError, match="another model"):
        smcjax.sample(KEY, model(-5.0), checkpoint=tmp_path / "run.zip")
