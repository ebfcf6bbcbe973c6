"""Filters and conditional SMC by `particles`: one JSON job a line in, one answer a line out."""

import json
import sys
import time
from typing import Any

import numpy as np
import particles
from particles import kalman, mcmc, state_space_models


def run(job: dict[str, Any]) -> dict[str, Any]:
    """The answer has the seconds that the work took, without the time to send the job."""
    np.random.seed(job["seed"])
    data, size = np.array(job["observations"]), job["num_particles"]
    if "noise" not in job:
        model = state_space_models.StochVol(mu=job["mean"], rho=job["slope"], sigma=job["scale"])
        start = time.perf_counter()
        smc = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=data), N=size)
        smc.run()
        return {"log_likelihood": smc.logLt, "seconds": time.perf_counter() - start}
    noise, slope = np.array(job["noise"]), job["slope"]
    identity = np.eye(len(noise))
    model = kalman.MVLinearGauss(
        F=slope * identity, G=identity, covX=noise, covY=identity, cov0=noise / (1 - slope**2)
    )
    flow, path = state_space_models.Bootstrap(ssm=model, data=data), list(data)
    start = time.perf_counter()
    for _ in range(job["num_sweeps"]):
        smc = mcmc.CSMC(fk=flow, N=size, xstar=path)
        smc.run()
        path = smc.hist.backward_sampling_ON2(1)
    return {"seconds": time.perf_counter() - start}


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(run(json.loads(line))), flush=True)
