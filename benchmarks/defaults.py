"""`smcjax.sample(key, model)` with no options: against known answers, and against other choices."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import smcjax
from benchmarks.harness import Contender, Row, interleave
from benchmarks.problems import PROBLEMS, Problem
from smcjax import kernels, moves, paths

_ONE_PASS: dict[str, Any] = {"path": paths.tempering()}
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {"start": None},
    "one_pass": _ONE_PASS,
    "unrefined": _ONE_PASS | {"refine": False},
    "hmc": {"kernel": kernels.hmc()},
    "random_walk": {"kernel": kernels.random_walk()},
    "copula": {"kernel": kernels.copula()},
    "resample_move": {"move": moves.resample_move()},
    "quarter": _ONE_PASS | {"num_particles": 3200},
    "fourfold": _ONE_PASS | {"num_particles": 51_200},
}


def defaults(runs: int = 50, problems: Sequence[str] = tuple(PROBLEMS)) -> list[Row]:
    """Run with no options, and report the errors and how often the error bars cover them."""
    return choices(runs, problems, ["default"])


def choices(
    runs: int = 20,
    problems: Sequence[str] = tuple(PROBLEMS),
    variants: Sequence[str] = tuple(VARIANTS),
) -> list[Row]:
    """Change one choice of a single pass at a time, and compare the efficiency of log Z."""
    loaded = {name: PROBLEMS[name]() for name in problems}
    return [row for item in loaded.items() for row in _compare(*item, variants, runs)]


def _compare(name: str, problem: Problem, variants: Sequence[str], runs: int) -> list[Row]:
    def figures(result: smcjax.Result) -> list[float]:
        values = result.log_evidence, result.log_evidence_se, result.trusted, result.refined
        return [*map(float, (*values, result.num_stages)), problem.worst_mean_error(result)]

    contenders = []
    for variant in variants:
        if variant != "hmc" or not name.startswith("no_gradient"):
            run = functools.partial(problem.run, **VARIANTS[variant])
            contenders.append(Contender.compiled(variant, run, problem.model))
    interleave(contenders, runs, keep=figures)
    jax.clear_caches()
    return [{"problem": name} | _row(contender, problem) for contender in contenders]


def _row(contender: Contender, problem: Problem) -> Row:
    estimates, errors, trusted, refined, stages, mean_errors = np.transpose(contender.outputs)
    row = {
        "variant": contender.name,
        "log_evidence": estimates.mean(),
        "sd": estimates.std(ddof=1),
        "mean_se": errors.mean(),
        "refined": refined.mean(),
        "flagged": 1 - trusted.mean(),
        "most_stages": int(stages.max()),
        "worst_mean_error": mean_errors.max() if problem.means else None,
        "seconds": contender.median_seconds,
        "compile_seconds": contender.compile_seconds,
    }
    if problem.log_evidence is None:
        return row
    misses = np.abs(estimates - problem.log_evidence)
    return row | {
        "worst_error": misses.max(),
        "covered": np.mean(misses < 2 * np.hypot(errors, problem.reference_se)),
        "efficiency": 1 / (np.mean(misses**2) * contender.median_seconds),
    }
