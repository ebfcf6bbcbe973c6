"""`smcjax.sample` with no options on models with discrete sites or many modes."""

import sys
import time
import warnings
from collections.abc import Sequence

import jax
import numpy as np

import smcjax
from benchmarks.harness import Row, table
from benchmarks.problems import discrete as problems


def discrete(runs: int = 10, models: Sequence[str] = problems.DISCRETE) -> list[Row]:
    """Set log Z and some probabilities against exact values, in each run's standard errors."""
    rows = []
    for name in models:
        known = problems.discrete(name)
        model = known.model
        each = [_judged(known, model, seed) for seed in range(runs)]
        own = {figure: np.array([x[figure] for x in each]) for figure in each[0]}
        row = {
            "model": name,
            "trusted": int(own["trusted"].sum()),
            "and_within_3_se": int(np.sum(own["trusted"] & (own["miss_in_se"] < 3))),
            **{f"largest_{x}": own[x].max() for x in ("miss_in_se", "se", "probability_error")},
            **{x: np.median(own[x]) for x in ("evaluations", "seconds")},
            "first_seconds": own["seconds"][0],  # with compilation
        }
        rows.append(row)
        print(table(rows[-1:]), file=sys.stderr)
    return rows


def _judged(known: problems.Known, model: smcjax.Model, seed: int) -> Row:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=smcjax.SamplingWarning):
        result = smcjax.sample(jax.random.key(seed), model)
    seconds, scores, errors = time.perf_counter() - began, [0.0], np.zeros(1)
    if known.log_evidence is not None:
        miss = float(result.log_evidence) - known.log_evidence
        scores.append(abs(miss) / float(result.log_evidence_se))
    if known.events is not None:
        errors = np.ravel(abs(result.mean(known.events) - known.probabilities))
        scores.extend(errors / np.hypot(np.ravel(result.mean_se(known.events)), known.error))
    return {
        "trusted": bool(result.trusted),
        "miss_in_se": float(np.max(scores)),
        "se": float(result.log_evidence_se),
        "probability_error": float(errors.max()),
        "evaluations": int(result.num_evaluations),
        "seconds": seconds,
    }
