"""Fit stochastic volatility to the pound's returns by each sampler, and by non-centred NUTS."""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size

from benchmarks.harness import Row, in_new_process
from benchmarks.peers import nuts_bridge
from benchmarks.problems import series
from smcjax import ssm

PRIOR = {"mean": dist.Normal(0.0, 2.0), "slope": dist.Beta(9.0, 1.0), "scale": dist.Gamma(2.0, 2.0)}
_SAMPLERS: dict[str, Callable[..., Any]] = {
    "pmmh": ssm.pmmh,
    "smc2": ssm.smc2,
    "particle_gibbs": partial(ssm.particle_gibbs, num_draws=2000),
}


def volatility(runs: int = 3, methods: Sequence[str] = tuple(_SAMPLERS)) -> list[Row]:
    """Each run is in a new process, so its time includes compiling. Figures are medians."""
    found: dict[str, list[Row]] = {name: [] for name in ("nuts", *methods)}
    for seed in range(runs):
        for name, own in found.items():
            own.append(in_new_process(_run, name, seed))
    rows: list[Row] = [
        {"method": name} | {x: float(np.median([run[x] for run in own])) for x in own[0]}
        for name, own in found.items()
    ]
    for row in rows:
        row["time_ratio"] = row["seconds"] / rows[0]["seconds"]
        row["speed_ratio"] = row["ess"] / rows[0]["ess"] / row["time_ratio"]
    return rows


def _run(name: str, seed: int) -> Row:
    returns, began = series.returns(), time.perf_counter()
    if name == "nuts":
        output = nuts_bridge.contender(_non_centred, returns)
        compiling, output = time.perf_counter() - began, output.run(seed)
        draws = {x: output["draws"]()[x] for x in PRIOR}
        row = {x: own.mean() for x, own in draws.items()}
        row["ess"] = min(map(effective_sample_size, draws.values()))
        return row | {"seconds": compiling + output["chain_seconds"]}
    with warnings.catch_warnings(action="ignore"):
        model = ssm.parameter_model(PRIOR, series.volatility, returns)
        result = jax.block_until_ready(_SAMPLERS[name](jax.random.key(seed), model))
    row = {"seconds": time.perf_counter() - began, "trusted": bool(result.trusted)}
    summary = result.summary()
    row |= {x: summary[x]["mean"] for x in PRIOR}
    row["ess"] = min((x["sd"] / x["mean_se"]) ** 2 for x in summary.values())
    if name == "smc2":
        row |= {"log_z": float(result.log_evidence), "log_z_se": float(result.log_evidence_se)}
    return row


def _non_centred(returns: np.ndarray) -> None:
    mean, slope, scale = (numpyro.sample(name, law) for name, law in PRIOR.items())
    shocks = scale * numpyro.sample("shocks", dist.Normal().expand(returns.shape))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - slope**2))
    _, gaps = jax.lax.scan(lambda last, shock: (slope * last + shock,) * 2, jnp.zeros(()), shocks)
    numpyro.sample("returns", dist.Normal(0.0, jnp.exp((mean + gaps) / 2)), obs=returns)
