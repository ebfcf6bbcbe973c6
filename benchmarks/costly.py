"""Likelihoods that run on the host: the calls, the sampler's own time, and pools of workers."""

import sys
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

import smcjax
from benchmarks.harness import Row, figures, in_new_process, required, smcjax_from, table
from benchmarks.problems.black_boxes import BLACK_BOXES, FURTHER

_ALL = BLACK_BOXES | FURTHER
_BESIDE_NAUTILUS = ("log_gamma", "shells", "funnel")
_SLEEP = 0.01


def calls(runs: int = 10, problems: Sequence[str] = tuple(_ALL)) -> list[Row]:
    """The calls that the default makes with no options, and how its errors stand to the truth."""
    rows = []
    for name in problems:
        rows.append(_calls(name, runs))
        print(table(rows[-1:]), file=sys.stderr)
    return rows


def own_time(
    problems: Sequence[str] = _BESIDE_NAUTILUS,
    peers: Sequence[str] = ("nautilus",),
    earlier: Path | None = None,
) -> list[Row]:
    """The seconds outside the likelihood, compilation included, each in a new process.

    `earlier` is a checkout of another commit, which runs as one more peer.
    """
    rows = []
    for name in problems:
        row = {"problem": name, **in_new_process(_timed, name)}
        others = {peer: in_new_process(_timed_nautilus, name) for peer in peers}
        if earlier:
            with smcjax_from(earlier):
                others["earlier"] = in_new_process(_timed, name)
        for peer, own in others.items():
            row |= {f"{peer}_{key}": x for key, x in own.items()}
            row[f"over_{peer}"] = row["seconds"] / own["seconds"]
        rows.append(row)
    return rows


def workers(count: int = 8) -> list[Row]:
    """A likelihood of five parameters that sleeps for 10 ms, on one thread and on several."""
    pause = [0.0]

    def log_likelihood(x: np.ndarray) -> float:
        time.sleep(pause[0])
        return -50 * np.sum((x - 0.5) ** 2)

    rows: list[Row] = []
    for size in (1, count):
        with ThreadPoolExecutor(size) as pool:
            function = smcjax.on_host(log_likelihood, executor=pool)
            model, seconds = smcjax.Model(smcjax.prior_transform(np.array, 5), function), []
            for pause[0] in (0.0, 0.0, _SLEEP):
                start = time.perf_counter()
                result = smcjax.sample(jax.random.key(0), model)
                seconds.append(time.perf_counter() - start)
        row = {"workers": size, "calls": int(result.num_evaluations), "seconds": seconds[2]}
        rows.append(row | {"with_compilation": seconds[2] + seconds[0] - seconds[1]})
    names = "seconds", "with_compilation"
    return [row | {f"{name}_ratio": rows[0][name] / row[name] for name in names} for row in rows]


def _calls(name: str, runs: int) -> Row:
    box = _ALL[name]
    model = box.model()
    with warnings.catch_warnings(action="ignore", category=smcjax.SamplingWarning):
        each = [figures(smcjax.sample(jax.random.key(seed), model)) for seed in range(runs)]
    found = jax.tree.map(lambda *x: np.array(x), *each)
    errors = found["log_evidence"] - box.log_evidence
    misses = np.where(found["trusted"], abs(errors) / found["log_evidence_se"], np.inf)
    return {
        "problem": name,
        "dimension": box.dimension,
        "median_calls": int(np.median(found["num_evaluations"])),
        "most_calls": int(found["num_evaluations"].max()),
        "bias": errors.mean(),
        "rmse": np.sqrt(np.mean(errors**2)),
        "largest_se": found["log_evidence_se"].max(),
        "trusted": int(found["trusted"].sum()),
        "within_2": int(np.sum(misses < 2)),
        "within_3": int(np.sum(misses < 3)),
    }


class _Clocked:
    """A likelihood that adds up its own time."""

    def __init__(self, name: str) -> None:
        self.box, self.seconds, self.calls, self.start = _ALL[name], 0.0, 0, time.perf_counter()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        values = self.box.log_likelihood(points)
        self.seconds, self.calls = (
            self.seconds + time.perf_counter() - start,
            self.calls + len(points),
        )
        return values

    def row(self, log_evidence: float) -> Row:
        own = time.perf_counter() - self.start - self.seconds
        return {"seconds": own, "calls": self.calls, "error": log_evidence - self.box.log_evidence}


def _timed(name: str) -> Row:
    clocked = _Clocked(name)
    model = clocked.box._replace(log_likelihood=clocked).model()
    return clocked.row(float(smcjax.sample(jax.random.key(0), model).log_evidence))


def _timed_nautilus(name: str) -> Row:
    """With the settings for a standard error of 0.02, and both cores for its networks."""
    nautilus, clocked = required("nautilus"), _Clocked(name)
    box, options = clocked.box, {"n_live": 500, "vectorized": True, "pool": (None, 2), "seed": 0}
    sampler = nautilus.Sampler(
        lambda u: box.low + (box.high - box.low) * u, clocked, box.dimension, **options
    )
    sampler.run(n_eff=2500, discard_exploration=True)
    return clocked.row(float(sampler.log_z))
