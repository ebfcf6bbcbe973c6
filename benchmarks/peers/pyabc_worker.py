"""ABC-SMC by pyABC, in a process without JAX, since its parallel sampler forks.

The prior and the simulators are plain NumPy, several times faster than pyABC's SciPy priors, and
its database is in memory and holds no summaries.
"""

import json
import logging
import math
import sys
from typing import Any

import numpy as np
import pyabc
from scipy import special


class NormalPrior(pyabc.DistributionBase):
    def rvs(self) -> pyabc.Parameter:
        return pyabc.Parameter(x=np.random.normal(0, 5**0.5))

    def pdf(self, x: Any) -> float:
        return math.exp(-(x["x"] ** 2) / 10) / math.sqrt(10 * math.pi)


class BoxPrior(pyabc.DistributionBase):
    def rvs(self) -> pyabc.Parameter:
        return pyabc.Parameter(dict(zip("abgk", np.random.uniform(0, 10, 4), strict=True)))

    def pdf(self, x: Any) -> float:
        return 1e-4 * all(0 < x[name] < 10 for name in "abgk")


class FlooredQuantile(pyabc.QuantileEpsilon):
    """It ends at the final tolerance, where pyABC's own would overshoot."""

    def __init__(self, floor: float, alpha: float) -> None:
        super().__init__(alpha=alpha)
        self.floor = floor

    def __call__(self, t: int) -> float:
        return max(self.floor, super().__call__(t))


def run(job: dict[str, Any]) -> dict[str, Any]:
    ranks = np.array(job["ranks"]) - 1

    def normal_mean(x: Any) -> dict[str, Any]:
        return {"y": x["x"] + np.random.standard_normal()}

    def g_and_k(x: Any) -> dict[str, Any]:
        sums = np.random.standard_exponential(job["size"] + 1).cumsum()
        z = special.ndtri(sums[ranks] / sums[-1])
        shape = (1 + 0.8 * np.tanh(x["g"] / 2 * z)) * (1 + z * z) ** x["k"]
        return {"y": x["a"] + x["b"] * shape * z}

    def distance(simulated: Any, observed: Any) -> float:
        gap = simulated["y"] - observed["y"]
        return math.sqrt(np.dot(gap, gap))

    np.random.seed(job["seed"])
    normal, cores = job["problem"] == "normal_mean", job["cores"]
    sampler = pyabc.MulticoreEvalParallelSampler(cores) if cores > 1 else pyabc.SingleCoreSampler()
    smc = pyabc.ABCSMC(
        normal_mean if normal else g_and_k,
        NormalPrior() if normal else BoxPrior(),
        distance,
        population_size=job["num_particles"],
        eps=FlooredQuantile(job["epsilon"], job["quantile"]),
        sampler=sampler,
    )
    smc.new("sqlite://", {"y": np.array(job["observed"])})
    smc.history.stores_sum_stats = False
    history = smc.run(minimum_epsilon=job["epsilon"])
    draws, weights = history.get_distribution()
    return {
        "mean": (weights @ draws.sort_index(axis=1).to_numpy()).tolist(),
        "simulations": history.total_nr_simulations,
        "version": pyabc.__version__,
    }


if __name__ == "__main__":
    logging.disable(logging.INFO)
    for line in sys.stdin:
        print(json.dumps(run(json.loads(line))), flush=True)
