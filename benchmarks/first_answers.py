"""From a NumPyro function to a posterior and log Z in a new process, beside NUTS and a bridge."""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpyro
import numpyro.distributions as dist

import smcjax
from benchmarks.harness import Row, in_new_process, smcjax_from, table
from benchmarks.peers import nuts_bridge
from benchmarks.problems.functions import MODELS, function_and_data

Sampler = Callable[[Callable[..., None], Any], Callable[[int], Row]]  # from a model to its runs
_CALLS = "first", "later", "edited"


def first_answer(
    models: Sequence[str] = MODELS,
    further: Sequence[str] = MODELS,
    cached: Sequence[str] = MODELS,
    earlier: Path | None = None,
) -> list[Row]:
    """Seconds for a first call, and with a full compilation cache for the `cached` models.

    The `further` models are then fitted again, and once more with another parameter. `earlier` is
    a checkout of another commit, which makes the first two calls too.
    """
    rows = []
    for name in models:
        calls = _CALLS if name in further else _CALLS[:1]
        ours, peer = (in_new_process(_timed, name, x, calls) for x in (_smcjax, _nuts))
        row = {"model": name, **ours, **{f"nuts_{key}": x for key, x in peer.items()}}
        row |= {f"{call}_ratio": ours[call] / peer[call] for call in calls}
        if earlier and name in further:
            with smcjax_from(earlier):
                old = in_new_process(_timed, name, _smcjax, _CALLS[:2])
            row |= {f"{call}_over_earlier": ours[call] / old[call] for call in _CALLS[:2]}
        if name in cached:
            row |= dict(zip(("cached", "nuts_cached"), _with_full_caches(name), strict=True))
        rows.append(row)
        print(table(rows[-1:]), file=sys.stderr)
    return rows


def _with_full_caches(name: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:

        def seconds(sampler: Sampler) -> float:
            own = f"{folder}/{sampler.__name__}"
            return in_new_process(_timed, name, sampler, _CALLS[:1], own)["first"]

        list(pool.map(seconds, (_smcjax, _nuts)))  # these calls fill them
        return [seconds(_smcjax), seconds(_nuts)]


def _timed(name: str, sampler: Sampler, calls: Sequence[str], folder: str | None = None) -> Row:
    """The seconds of each call, the first one's log Z, and whether all were trusted."""
    function, data = function_and_data(name)
    if folder:
        smcjax.cache_compilation(folder)
    warnings.simplefilter("ignore", smcjax.SamplingWarning)

    def edited(data: Any) -> None:
        numpyro.sample("one_more", dist.Normal())
        function(data)

    row, answers = {}, []
    for seed, call in enumerate(calls):
        began = time.perf_counter()
        if call != "later":
            run = sampler(edited if call == "edited" else function, data)
        answers.append(run(seed))
        row[call] = time.perf_counter() - began
    trust = {"trusted": all(x["trusted"] for x in answers)} if "trusted" in answers[0] else {}
    return row | {"log_evidence": answers[0]["log_evidence"]} | trust


def _smcjax(function: Callable[..., None], data: Any) -> Callable[[int], Row]:
    model = smcjax.from_numpyro(function, data)

    def run(seed: int) -> Row:
        result = smcjax.sample(jax.random.key(seed), model)
        return {"log_evidence": float(result.log_evidence), "trusted": bool(result.trusted)}

    return run


def _nuts(function: Callable[..., None], data: Any) -> Callable[[int], Row]:
    return nuts_bridge.contender(function, data).run
