"""Runs on a mesh of virtual CPU devices, and the memory of a large run on one."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import smcjax
from benchmarks import traffic
from benchmarks.data import MissingInput
from benchmarks.harness import (
    STARTS,
    Contender,
    Row,
    accuracy,
    figures,
    in_new_process,
    interleave,
    peak_mb,
)
from benchmarks.problems.real import Logistic, logistic
from smcjax import kernels, moves, paths

_COUNTS = (1, 2, 8)
_PATHS: dict[str, dict[str, Any]] = {
    "laplace": {"start": "laplace"},
    "tempering": {"start": "prior"},
    "data": {"path": paths.data_tempering(3745)},
    "levels": {"path": paths.levels(-10_400.0)},
}


def sharded(runs: int = 5, start: str = "default") -> list[Row]:
    """Time sonar on 1, 2 and, if there are as many, 8 devices: the default and a random walk."""
    meshes, problem, rows = _meshes(2), logistic("sonar"), []
    assert problem.log_evidence is not None
    walk = {"num_particles": 200_000, "move": moves.waste_free(200), "refine": False}
    samplers: dict[str, dict[str, Any]] = {
        start: {"start": STARTS[start]},
        "walk": walk | {"kernel": kernels.random_walk()},
    }
    for name, options in samplers.items():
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
    meshes, model, rows = _meshes(8), Logistic.load("sonar").model(), []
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


def memory(
    particles: int = 100_000, evaluations: int = 1_000_000, path: Sequence[str] = tuple(_PATHS)
) -> list[Row]:
    """The peak of a new process that fits the EEG data in chunks of 333, within a budget."""
    return [in_new_process(_fit_eeg, name, particles, evaluations) for name in path]


def _fit_eeg(path: str, particles: int, evaluations: int) -> Row:
    warnings.simplefilter("ignore", smcjax.SamplingWarning)  # of the budget
    options = {"chunk_size": 333, "max_evaluations": evaluations, **_PATHS[path]}
    model = Logistic.load("eeg_eye_state").model()
    result = smcjax.sample(jax.random.key(0), model, particles, **options)
    return {"path": path, "process_peak_mb": peak_mb()} | figures(result)


def _meshes(least: int) -> dict[int, Any]:
    devices = jax.devices("cpu")
    if len(devices) < least:
        raise MissingInput(f"This needs virtual devices; set JAX_NUM_CPU_DEVICES={least}.")
    return {n: jax.sharding.Mesh(devices[:n], ("devices",)) for n in _COUNTS if n <= len(devices)}
