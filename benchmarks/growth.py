"""How time and memory grow with the size of the job."""

import jax.numpy as jnp
import numpy as np

from benchmarks.harness import STARTS, Contender, Row, interleave
from benchmarks.problems import series
from benchmarks.problems.real import Logistic
from smcjax import ssm

_PARTICLES, _DIMENSION, _OBSERVATIONS = 12_800, 10, 200


def growth(runs: int = 3, start: str = "default") -> list[Row]:
    """A logistic regression with no options, and a filter, as each size grows tenfold."""

    def sampling(particles: int = 1, dimension: int = 1, data: int = 1) -> Contender:
        model = Logistic.simulate(data * _OBSERVATIONS, dimension * _DIMENSION).model()
        return Contender.sampling(
            "sample", model, num_particles=particles * _PARTICLES, start=STARTS[start]
        )

    def filtering(length: int) -> Contender:
        returns = jnp.asarray(np.resize(series.returns(), length))
        return Contender.compiled("filter", ssm.particle_filter, series.volatility(), returns)

    base = sampling()
    pairs = {name: (base, sampling(**{name: 10})) for name in ("particles", "dimension", "data")}
    pairs["series"] = filtering(3000), filtering(30_000)
    rows = []
    for name, pair in pairs.items():
        interleave(list(pair), runs, keep=lambda result: getattr(result, "num_evaluations", np.nan))
        seconds, evaluations, memory = np.transpose(
            [[np.median(c.seconds[-runs:]), np.mean(c.outputs), c.working_bytes] for c in pair]
        )
        row = {"tenfold": name, "seconds": seconds[1], "time_ratio": seconds[1] / seconds[0]}
        row["evaluations_ratio"] = evaluations[1] / evaluations[0]
        rows.append(row | {"megabytes": memory[1] / 1e6, "memory_ratio": memory[1] / memory[0]})
    return rows
