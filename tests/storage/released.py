"""The calls whose files are kept in version*/, as the code of each format wrote them.

`python -m tests.storage.released FUNCTION FOLDER` writes them with the code at hand, by one of the
`write` functions. Files that are kept are never written again. The checkpoints of ABC named
`_later` were saved after every stage, where the others hold only the first population.
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import smcjax
from smcjax import abc, ssm

DATA = np.array([0.9, 1.0, 1.1])
WALK = {"kernel": smcjax.kernels.random_walk(), "max_stages": 20}


def key(seed=0):
    return jax.random.key(seed)


def _measured(y):
    mean = numpyro.sample("mean", dist.Normal())
    numpyro.sample("y", dist.Normal(mean, 0.02), obs=y)


def measured():
    return smcjax.from_numpyro(_measured, DATA)


def counted():
    prior = {"count": dist.Poisson(3.0), "rate": dist.Gamma(2.0)}
    return smcjax.Model(prior, lambda x: dist.Normal(x["count"] * x["rate"]).log_prob(DATA))


def simulated():
    return abc.Model(dist.Normal(), lambda key, x: x + jax.random.normal(key, (2,)), np.ones(2))


def series_at(centre):
    return ssm.Model(
        lambda: dist.Normal(centre), lambda x, t: dist.Normal(centre), lambda x, t: dist.Normal(x)
    )


def filtered():
    return ssm.parameter_model(dist.Normal(), series_at, DATA, 10)


def _frozen():
    sampler = smcjax.Sampler(measured(), 400, refine=False, **WALK)
    return sampler.frozen(sampler.run(key()), 100)


def _batch():
    return jax.vmap(_frozen().run)(jax.random.split(key(1), 12))


def _stopped():
    return smcjax.sample(key(), measured(), 400, max_evaluations=500, **WALK)


def _filter_state():
    running = ssm.Filter(series_at(0.5), 50)
    return running.step(running.init(key(), DATA[0]), DATA[1])


RESULTS = {
    "default": lambda: smcjax.sample(key(), measured(), 2500, max_stages=20),
    "recycled": lambda: smcjax.sample(
        key(), measured(), 400, recycle=smcjax.estimators.recycling(max_particles=2000), **WALK
    ),
    "batches": lambda: smcjax.sample(
        key(), counted(), 400, path=smcjax.paths.data_tempering(), max_stages=20
    ),
    "levels": lambda: smcjax.orthant_probability(key(), np.eye(2) + 1, num_particles=400),
    "stopped": _stopped,
    "batch": _batch,
    "pooled": lambda: smcjax.pool(_batch()),
    "unbiased": lambda: smcjax.unbiased_mean(key(), _frozen(), 20),
    "abc": lambda: abc.sample(key(), simulated(), 0.5, 200, max_stages=20),
    "smc2": lambda: ssm.smc2(key(), filtered(), 400, max_stages=20),
    "filter": lambda: ssm.particle_filter(key(), series_at(0.5), DATA, 50),
    "filter_state": _filter_state,
    "paths": lambda: ssm.sample_paths(key(), series_at(0.5), DATA, 10, 100),
    "pmmh": lambda: ssm.pmmh(key(), filtered(), 50, 4),
    "particle_gibbs": lambda: ssm.particle_gibbs(key(), filtered(), 50, 4),
}

# Each call, and the budget that stopped it on the way.
CHECKPOINTS = {
    "default": (lambda **x: smcjax.sample(key(), measured(), **x), {"max_evaluations": 40_000}),
    "unrefined": (
        lambda **x: smcjax.sample(key(), measured(), 2500, refine=False, max_stages=20, **x),
        {"max_evaluations": 8000},
    ),
    "laplace": (
        lambda **x: smcjax.sample(key(), measured(), 400, start="laplace", **WALK, **x),
        {"max_evaluations": 1},
    ),
    "abc": (
        lambda **x: abc.sample(key(), simulated(), 0.3, 200, max_stages=20, **x),
        {"max_simulations": 5000},
    ),
    "population": (
        lambda **x: abc.population_monte_carlo(key(), simulated(), 0.3, 200, max_stages=20, **x),
        {"max_simulations": 3000},
    ),
    "smc2": (
        lambda **x: ssm.smc2(key(), filtered(), 400, max_stages=20, **x),
        {"max_evaluations": 1000},
    ),
}


def _tempered(t):
    return smcjax.Model(dist.Normal(), lambda x, y: t * dist.Normal(x, 0.02).log_prob(y), (DATA,))


def _with_parts(model=measured, **parts):
    return lambda **x: smcjax.sample(key(), model(), 400, **WALK | parts, **x)


# Checkpoints of runs whose parts hold functions or state of their own, in versions 1, 3 and 4.
PARTS = {
    "custom": _with_parts(lambda: _tempered(1.0), path=smcjax.paths.custom(_tempered)),
    "given": _with_parts(start=dist.Normal(0.0, 2.0)),
    "candidates": _with_parts(
        kernel=smcjax.kernels.copula(2), recycle=smcjax.estimators.recycling(max_candidates=4000)
    ),
}


def write_parts(folder):
    for name, run in PARTS.items():
        assert not run(checkpoint=folder / f"{name}.checkpoint.zip", max_evaluations=1000).ok


def phased(**options):
    """The default from version 2 on, whose files are kept in version2/ and later."""
    return smcjax.sample(key(), measured(), 2000, max_stages=40, **options)


def write_phased(folder):
    smcjax.save(folder / "default.result.zip", phased())
    assert not phased(checkpoint=folder / "default.checkpoint.zip", max_evaluations=36_000).ok


def _on_host(x):
    return -np.sum((DATA - x[:, None]) ** 2, axis=1) / 0.0008 - 3 * np.log(0.0008 * np.pi) / 2


_EARLIER = smcjax._running._archive.FORMAT_VERSION < 5
# Calls whose defaults changed with version 5, and budgets that stop them.
CHANGED = {
    "on_host": (
        lambda **x: smcjax.sample(
            key(), smcjax.Model(dist.Normal(), smcjax.on_host(_on_host, batched=True)), 2000, **x
        ),
        {"max_evaluations": 40_000 if _EARLIER else 2000},
    ),
    "copula": (
        lambda **x: smcjax.sample(key(), measured(), 400, kernel=smcjax.kernels.copula(2), **x),
        {"max_evaluations": 500},
    ),
    "abc": (CHECKPOINTS["abc"][0], {"max_simulations": 6000 if _EARLIER else 3000}),
}


def write_changed(folder):
    smcjax._running._driver._WORK_PER_SAVE = 0
    for name, (run, budget) in CHANGED.items():
        assert not run(checkpoint=folder / f"{name}.checkpoint.zip", **budget).ok


def write(folder):
    """The files, how each result printed, and how each run ended when it was not stopped."""
    record = {"printed": {}, "unbroken": {}}
    for name, make in RESULTS.items():
        smcjax.save(folder / f"{name}.result.zip", result := make())
        record["printed"][name] = repr(result)
    for name, (run, budget) in CHECKPOINTS.items():
        stopped, whole = run(checkpoint=folder / f"{name}.checkpoint.zip", **budget), run()
        assert stopped.num_stages < whole.num_stages
        record["unbroken"][name] = {
            "stopped_after": int(stopped.num_stages),
            "num_stages": int(whole.num_stages),
            "log_evidence": float(whole.log_evidence),
            "log_evidence_se": float(whole.log_evidence_se),
        }
    (folder / "record.json").write_text(json.dumps(record, indent=2) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", smcjax.SamplingWarning)
    globals()[sys.argv[1]](Path(sys.argv[2]))
