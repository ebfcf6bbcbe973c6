"""`smcjax.sample(key, model)` with no options, against known answers."""

from collections.abc import Sequence

import numpy as np

import smcjax
from benchmarks.harness import Contender, Row, interleave
from benchmarks.problems import PROBLEMS, Problem


def defaults(runs: int = 10, problems: Sequence[str] = tuple(PROBLEMS)) -> list[Row]:
    """Run with no options, and report the worst errors over the runs."""
    loaded = {name: PROBLEMS[name]() for name in problems}
    return [_measure(name, problem, runs) for name, problem in loaded.items()]


def worst_mean_error(result: smcjax.Result, problem: Problem) -> float:
    """The largest error among the known means, in posterior standard deviations."""
    summary = result.summary()
    errors = (
        abs(summary[n]["mean"] - mean) / summary[n]["sd"] for n, mean in problem.means.items()
    )
    return max(errors, default=0.0)


def _measure(name: str, problem: Problem, runs: int) -> Row:
    def figures(result: smcjax.Result) -> list[float]:
        values = result.log_evidence, result.log_evidence_se, result.trusted
        return [*map(float, values), worst_mean_error(result, problem)]

    contender = Contender.compiled(name, smcjax.sample, problem.model)
    interleave([contender], runs, keep=figures)
    estimates, errors, trusted, mean_errors = np.transpose(contender.outputs)
    truth = problem.log_evidence
    return {
        "problem": name,
        "log_evidence": estimates.mean(),
        "sd": estimates.std(ddof=1),
        "mean_se": errors.mean(),
        "worst_error": None if truth is None else np.abs(estimates - truth).max(),
        "worst_mean_error": mean_errors.max() if problem.means else None,
        "trusted": trusted.mean(),
        "seconds": contender.median_seconds,
        "compile_seconds": contender.compile_seconds,
    }
