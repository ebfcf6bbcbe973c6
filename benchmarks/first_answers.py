"""From a NumPyro function to a posterior and log Z in a new process, beside NUTS and a bridge."""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

import smcjax
from benchmarks.harness import Row, in_new_process, table
from benchmarks.peers import nuts_bridge
from benchmarks.problems.functions import MODELS, function_and_data


def first_answer(models: Sequence[str] = MODELS, cached: Sequence[str] = MODELS) -> list[Row]:
    """Seconds for a first call, and for a first call with a full compilation cache."""
    rows = []
    for name in models:
        ours, peer = (in_new_process(_timed, name, x) for x in (_smcjax, _nuts))
        row = {"model": name, **ours, **{f"nuts_{key}": x for key, x in peer.items()}}
        row["ratio"] = ours["seconds"] / peer["seconds"]
        if name in cached:
            row |= dict(zip(("warm", "nuts_warm"), _with_full_caches(name), strict=True))
            row["warm_share"] = row["warm"] / ours["seconds"]
        rows.append(row)
        print(table(rows[-1:]), file=sys.stderr)
    return rows


def _with_full_caches(name: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:

        def seconds(sampler: Callable[..., Row]) -> float:
            return in_new_process(_timed, name, sampler, f"{folder}/{sampler.__name__}")["seconds"]

        list(pool.map(seconds, (_smcjax, _nuts)))  # these calls fill them
        return [seconds(_smcjax), seconds(_nuts)]


def _timed(name: str, sampler: Callable[..., Row], folder: str | None = None) -> Row:
    function, data = function_and_data(name)
    if folder:
        smcjax.cache_compilation(folder)
    warnings.simplefilter("ignore", smcjax.SamplingWarning)
    began = time.perf_counter()
    row = sampler(function, data)
    return row | {"seconds": time.perf_counter() - began}


def _smcjax(function: Callable[..., None], data: Any) -> Row:
    result = smcjax.sample(jax.random.key(0), smcjax.from_numpyro(function, data))
    return {"log_evidence": float(result.log_evidence), "trusted": bool(result.trusted)}


def _nuts(function: Callable[..., None], data: Any) -> Row:
    return {"log_evidence": nuts_bridge.contender(function, data).run(0)["log_evidence"]}
