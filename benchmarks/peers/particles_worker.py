"""Waste-free SMC by `particles`: one JSON job a line in, one JSON answer a line out."""

import importlib.metadata
import json
import sys
from typing import Any

import numpy as np
import particles
from particles import distributions, smc_samplers


class LogisticModel(smc_samplers.StaticModel):
    """The whole likelihood is one matrix product, far faster than the default loop over data."""

    def __init__(self, rows: np.ndarray, batch_size: int, prior: Any) -> None:
        super().__init__(data=range(0, len(rows), batch_size), prior=prior)
        self.rows, self.batch_size = rows, batch_size

    def loglik(self, theta: np.ndarray, t: int | None = None) -> np.ndarray:
        return log_likelihood(theta, self.rows[: None if t is None else (t + 1) * self.batch_size])

    def logpyt(self, theta: np.ndarray, t: int) -> np.ndarray:
        return log_likelihood(theta, self.rows[t * self.batch_size : (t + 1) * self.batch_size])


def log_likelihood(theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
    margins = theta["beta"] @ rows.T
    # Several times faster than np.logaddexp, which NumPy does not vectorise.
    return np.sum(np.minimum(margins, 0) - np.log1p(np.exp(-np.abs(margins))), axis=1)


def run(job: dict[str, Any]) -> dict[str, Any]:
    np.random.seed(job["seed"])
    scale = np.array(job["prior_scale"])
    prior = distributions.StructDist(
        {"beta": distributions.MvNormal(scale=scale, cov=np.eye(scale.size))}
    )
    model = LogisticModel(np.array(job["signed_features"]), job["batch_size"] or 1, prior)
    length = job["num_particles"] // job["num_chains"]
    method = smc_samplers.IBIS if job["batch_size"] else smc_samplers.AdaptiveTempering
    flow = method(model, wastefree=True, len_chain=length)  # both default to half the ESS
    sampler = particles.SMC(fk=flow, N=job["num_chains"], resampling="systematic")
    sampler.run()
    version = importlib.metadata.version("particles")
    return {"log_evidence": sampler.logLt, "num_stages": sampler.t, "version": version}


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(run(json.loads(line))), flush=True)
