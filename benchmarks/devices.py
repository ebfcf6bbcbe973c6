"""Runs on a mesh of virtual CPU devices, and the memory of a large run on one."""

import resource
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import smcjax
from benchmarks import traffic
from benchmarks.data import MissingInput
from benchmarks.harness import Contender, Row, accuracy, figures, interleave
from benchmarks.problems.real import Logistic, logistic
from smcjax import kernels, moves, paths

_COUNTS = (1, 2, 8)
_PATHS: dict[str, dict[str, Any]] = {
    "laplace": {"start": "laplace"},
    "tempering": {},
    "data": {"path": paths.data_tempering(3745)},
    "levels": {"path": paths.levels(-10_400.0)},
}


def sharded(runs: int = 5) -> list[Row]:
    """Time sonar on 1, 2 and 8 devices, with no options and with the random walk."""
    meshes, problem, rows = _meshes(), logistic("sonar"), []
    assert problem.log_evidence is not None
    walk = {"num_particles": 200_000, "move": moves.waste_free(200), "refine": False}
    for name, options in {"default": {}, "walk": walk | {"kernel": kernels.random_walk()}}.items():
        contenders = [
            Contender.sampling(f"{name}, {count}", problem.model, mesh=mesh, **options)
            for count, mesh in meshes.items()
        ]
        interleave(contenders, runs, keep=figures)
        for contender in contenders:
            ratio = np.median(np.divide(contenders[0].seconds, contender.seconds))
            rows.append(accuracy(contender, problem.log_evidence) | {"speedup": ratio})
    return rows


def exchange(chains: int = 1024) -> list[Row]:
    """Read a device's memory and traffic in a stage of sonar's random walk, without running it."""
    meshes, model, rows = _meshes(), Logistic.load("sonar").model(), []
    shapes = [(count, chains, 1024) for count in _COUNTS]
    for count, width, length in [*shapes, (8, chains, 16_384), (8, 16 * chains, 1024)]:
        parts: dict[str, Any] = {"move": moves.waste_free(width), "kernel": kernels.random_walk()}
        sampler = smcjax.Sampler(model, width * length, mesh=meshes[count], refine=False, **parts)
        first = jax.jit(smcjax.Sampler.init).lower(sampler, jax.random.key(0)).compile()
        step = jax.jit(smcjax.Sampler.step, donate_argnums=1)
        program = step.lower(sampler, first.out_info).compile()
        row = {"devices": count, "chains": width, "length": length}
        rows.append(row | traffic.figures(program))
    return rows


def memory(particles: int = 100_000, path: Sequence[str] = tuple(_PATHS)) -> list[Row]:
    """Fit the EEG data in chunks of 333. The peak is the process's so far, compiler included."""
    model, rows = Logistic.load("eeg_eye_state").model(), []
    for name in path:
        result = smcjax.sample(jax.random.key(0), model, particles, chunk_size=333, **_PATHS[name])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in kilobytes, on Linux
        rows.append({"path": name, "process_peak_mb": peak * 1024 / 1e6} | figures(result))
        jax.clear_caches()
    return rows


def _meshes() -> dict[int, Any]:
    if len(jax.devices("cpu")) < max(_COUNTS):
        raise MissingInput(f"This needs virtual devices; set JAX_NUM_CPU_DEVICES={max(_COUNTS)}.")
    return {n: jax.sharding.Mesh(jax.devices("cpu")[:n], ("devices",)) for n in _COUNTS}
