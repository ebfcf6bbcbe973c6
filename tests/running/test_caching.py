"""Compiled programs outlast their process."""

import json
import os
import subprocess
import sys

import pytest

import smcjax
from smcjax._running._caching import _remove_damaged

SCRIPT = """
import json, sys
import jax, numpyro.distributions as dist
import smcjax

prior = dist.Normal(jax.numpy.zeros(2) + 1)  # so JAX has compiled before the cache is on
folder, events = smcjax.cache_compilation(), []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
model = smcjax.Model(prior, lambda x: -((x - float(sys.argv[1])) ** 2))

named = {"kernel": smcjax.kernels.random_walk(), "refine": False}
result = smcjax.sample(jax.random.key(0), model, 2000, **(named if sys.argv[2] == "named" else {}))
counts = [events.count(x) for x in ("cache_hits", "cache_misses")]
print(json.dumps([str(folder), *counts, float(result.mean()[0])]))
"""


@pytest.mark.parametrize("sampler", ["named", "default"])
def test_a_second_process_compiles_nothing_even_for_new_data(tmp_path, sampler):
    def run(datum):
        settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, "-c", SCRIPT, datum, sampler]
        return json.loads(subprocess.check_output(command, env=settings))

    folder, _, misses, first = run("1")
    _, hits, new_misses, second = run("4")

    assert folder == str(tmp_path / "smcjax")
    assert hits >= misses >= 3 and new_misses == 0
    assert [first, second] == pytest.approx([1, 3], abs=0.3)
    damaged, *whole = (tmp_path / "smcjax").glob("*-cache")
    damaged.write_bytes(damaged.read_bytes()[:100])
    _remove_damaged(tmp_path / "smcjax")
    assert set((tmp_path / "smcjax").glob("*-cache")) == set(whole)


@pytest.mark.parametrize(
    ("folder", "error", "words"),
    [
        (3, TypeError, "path of a folder"),
        ("", ValueError, "local folder"),
        ("gs://bucket/cache", ValueError, "local folder"),
        (__file__, NotADirectoryError, "is a file"),
    ],
)
def test_what_is_no_folder_is_refused(folder, error, words):
    with pytest.raises(error, match=words):
        smcjax.cache_compilation(folder)


def test_a_folder_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(PermissionError, match="Other users can write"):
        smcjax.cache_compilation(tmp_path)
