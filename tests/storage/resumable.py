"""The run whose files are kept in version1/. As a script it is the process that gets killed."""

import os
import sys
import time

import jax
import numpy as np
import numpyro.distributions as dist

import smcjax

DATA = np.array([0.9, 1.0, 1.1])
MEAN, LOG_EVIDENCE = 7500 / 7501, -20.9821


def log_likelihood(x, data):
    return dist.Normal(x["mean"], 0.02).log_prob(data)


def run(data=DATA, function=log_likelihood, seed=0, size=1600, **options):
    model = smcjax.Model({"mean": dist.Normal()}, function, args=(data,))
    options = {"kernel": smcjax.kernels.random_walk(), "max_stages": 20, "refine": False} | options
    return smcjax.sample(jax.random.key(seed), model, size, **options)


def long_run(**options):
    path = smcjax.paths.tempering(schedule=np.geomspace(1e-4, 1, 1000))
    return run(path=path, max_stages=1000, **options)


if __name__ == "__main__":
    checkpoint, fsync = sys.argv[1], os.fsync

    def slow_fsync(descriptor):
        print("writing", flush=True)
        time.sleep(0.002)
        fsync(descriptor)

    os.fsync = slow_fsync
    smcjax._running._driver._WORK_PER_SAVE = 0.5
    smcjax.save(sys.argv[2], long_run(checkpoint=checkpoint))
