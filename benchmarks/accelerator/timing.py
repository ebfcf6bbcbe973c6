"""Time a job at one size, beside its peer or its floor."""

import functools
import importlib.util
import timeit
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.accelerator import jobs
from benchmarks.effective import beside_vectorised, precision
from benchmarks.harness import Contender, Row, figures, interleave
from benchmarks.peers import blackjax_smc, vectorised_nuts
from benchmarks.problems.functions import logistic
from benchmarks.problems.real import Logistic

_COPIED = 2**27  # numbers, which no cache holds
_BYTES_PER_PARTICLE = 16  # a state and a weight, each read and written


def contenders(name: str, size: int) -> list[Contender]:
    """Ours, and then any peers, all compiled."""
    ours = Contender.compiled("smcjax", *jobs.JOBS[name](size))
    if name == "default" and size == jobs.DIMENSION:
        data = Logistic.simulate(jobs.OBSERVATIONS, size)
        return [ours, *vectorised_nuts.contenders(logistic, data)]
    if name == "waste-free" and importlib.util.find_spec("blackjax"):
        data, chains = (
            Logistic.simulate(jobs.OBSERVATIONS, jobs.DIMENSION),
            size // jobs.CHAIN_LENGTH,
        )
        return [ours, blackjax_smc.tempered(data, blackjax_smc.hmc(), size, chains)]
    return [ours]


def compiled(name: str, size: int) -> Row:
    """It leaves all the contenders in the compilation cache."""
    return {"compile_seconds": contenders(name, size)[0].compile_seconds}


def timed(name: str, size: int, runs: int) -> Row:
    """The median of so many runs, after one that loads the program."""
    ours, *peers = everyone = contenders(name, size)
    ours.run(runs)
    interleave(everyone, runs, keep=precision if name == "default" else _figures)
    row = {"seconds": ours.median_seconds, "trusted": ours.mean("trusted")}
    row["megabytes"] = (ours.working_bytes or np.nan) / 1e6
    if name == "default" and peers:
        against = beside_vectorised(ours, peers)
        return row | {x: against[x] for x in ("ess", "nuts_chains", "nuts_ess", "ratio")}
    if name == "filter":
        floor = _BYTES_PER_PARTICLE * size * jobs.FILTER_TIMES / bandwidth()
        return row | {"over_floor": ours.median_seconds / floor}
    return row | ({"over_blackjax": peers[0].median_seconds / ours.median_seconds} if peers else {})


@functools.cache
def bandwidth() -> float:
    """The bytes that the device reads and writes in a second."""
    values, add = jnp.zeros(_COPIED), jax.jit(lambda x: x + 1)
    times = timeit.repeat(lambda: add(values).block_until_ready(), number=1, repeat=8)
    return 2 * values.nbytes / min(times)


def _figures(output: Any) -> dict[str, float]:
    return figures(output) if isinstance(output, dict) else {"trusted": float(output.trusted)}
