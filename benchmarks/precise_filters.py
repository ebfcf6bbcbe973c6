"""Filters, `pmmh` and maximum likelihood with no options, on series that are hard for them."""

import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import special

from benchmarks.harness import Contender, Row, interleave
from benchmarks.peers import pypomp_filter
from benchmarks.problems import dhaka, filters
from benchmarks.problems.filters import HARD, Exact, unknown_noise
from smcjax import ssm

_ERRORS, _MATERIAL = 4.0, 0.05  # a wrong answer is off by both


def hard_filters(runs: int = 20, problems: Sequence[str] = tuple(HARD)) -> list[Row]:
    """Set the filter that chooses its effort, and one of 1,000 particles, against Kalman's."""
    ways = {"chosen": {}, "target_se=0.3": {"target_se": 0.3}, "1000": {"num_particles": 1000}}
    return [
        {"problem": name, "particles": way} | _filtered(HARD[name](), runs, options)
        for name in problems
        for way, options in ways.items()
    ]


def noisy_region(runs: int = 20) -> list[Row]:
    """The probability that `pmmh` gives to a small noise, where a bootstrap filter is poor."""
    rows = []
    for size in (None, 100):
        model, truth = unknown_noise(num_particles=size)
        results, seconds = _timed(lambda key, model=model: ssm.pmmh(key, model), runs)
        found = [(x.mean(_is_small) - truth, x.mean_se(_is_small)) for x in results]
        row = {"particles": size or "chosen", "truth": truth, "seconds": seconds}
        rows.append(row | _tally(results, *np.transpose(found)))
    return rows


def measles(runs: int = 10) -> list[Row]:
    """Maximise the likelihood of the outbreak in Consett, from a wide prior with no options."""
    cases = filters.consett_cases()
    model = ssm.parameter_model(filters.CONSETT_PRIOR, filters.consett, cases)
    results, seconds = _timed(lambda key: ssm.maximum_likelihood(key, model), runs)
    gaps = np.array([x.log_likelihood for x in results]) - filters.CONSETT_LOG_LIKELIHOOD
    row = {
        "trusted": sum(bool(x.trusted) for x in results),
        "within_half": int(np.sum(abs(gaps) < 0.5)),
    }
    return [row | {"mean_gap": gaps.mean(), "worst_gap": gaps.min(), "seconds": seconds}]


def cholera(runs: int = 20, sizes: Sequence[str] = ("1000", "10000")) -> list[Row]:
    """Filter the deaths in Dhaka at the published maximum, beside pypomp's own model of them."""
    model, deaths, rows = *dhaka.cholera(), []
    for size in map(int, sizes):
        own = partial(ssm.particle_filter, num_particles=size)
        with warnings.catch_warnings(action="ignore"):
            contenders = [
                Contender.eager("smcjax", own, model, deaths),
                pypomp_filter.contender(size),
            ]
            interleave(contenders, runs, keep=lambda x: float(getattr(x, "log_likelihood", x)))
        rows += [
            {"contender": x.name, "particles": size, "seconds": x.median_seconds}
            | {"log_mean": special.logsumexp(x.outputs) - np.log(runs), "sd": np.std(x.outputs)}
            | {"ratio": x.median_seconds / contenders[0].median_seconds}
            for x in contenders
        ]
    return rows


def _is_small(error: Any) -> Any:
    return (error < 0.1).astype(float)


def _filtered(problem: Exact, runs: int, options: Any) -> Row:
    model, y, truth = problem
    results, seconds = _timed(lambda key: ssm.particle_filter(key, model, y, **options), runs)
    misses = np.array([float(x.log_likelihood) for x in results]) - truth.log_likelihood
    row = _tally(results, misses, np.array([x.log_likelihood_se for x in results]))
    return row | {"means": np.mean([truth.miss_of(x.means) for x in results]), "seconds": seconds}


def _timed(run: Any, runs: int) -> tuple[list[Any], float]:
    results, times = [], []
    with warnings.catch_warnings(action="ignore"):
        for seed in range(runs):
            began = time.perf_counter()
            results.append(jax.block_until_ready(run(jax.random.key(seed))))
            times.append(time.perf_counter() - began)
    return results, float(np.median(times))


def _tally(results: list[Any], misses: np.ndarray, errors: np.ndarray) -> Row:
    trusted = np.array([x.trusted for x in results])
    right = abs(misses) <= np.maximum(_ERRORS * errors, _MATERIAL)
    return {
        "trusted": int(trusted.sum()),
        "wrong": int(np.sum(trusted & ~right)),
        "mean_miss": float(misses.mean()),
        "median_se": float(np.median(errors)),
    }
