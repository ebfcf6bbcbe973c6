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

import smcjax
from benchmarks.harness import Row, in_new_process
from benchmarks.peers import nuts_bridge
from benchmarks.problems import series
from smcjax import ssm

PRIOR = {"mean": dist.Normal(0.0, 2.0), "slope": dist.Beta(9.0, 1.0), "scale": dist.Gamma(2.0, 2.0)}
_SAMPLERS: dict[str, Callable[..., Any]] = {
    "pmmh": ssm.pmmh,
    "smc2": ssm.smc2,
    "particle_gibbs": partial(ssm.particle_gibbs, num_draws=2000),
    "default": smcjax.sample,  # on the model that NUTS takes
}


def volatility(runs: int = 3, methods: Sequence[str] = tuple(_SAMPLERS)) -> list[Row]:
    """Medians for a first call in a new process, and `again` for a second, once compiled."""
    found: dict[str, list[Row]] = {name: [] for name in ("nuts", *methods)}
    for seed in range(runs):
        for name, own in found.items():
            own.append(in_new_process(_nuts if name == "nuts" else partial(_ours, name), seed))
    rows: list[Row] = [
        {"method": name} | {x: float(np.median([run[x] for run in own])) for x in own[0]}
        for name, own in found.items()
    ]
    for row in rows:
        for when in ("first", "again"):
            row[f"{when}_speed"] = row["ess"] / row[when] / (rows[0]["ess"] / rows[0][when])
    return rows


def _nuts(seed: int) -> Row:
    peer = nuts_bridge.contender(_non_centred, series.returns())
    with np.errstate(all="ignore"):  # of its bridge, which is not used
        output = peer.run(seed)
    draws, seconds = {x: output["draws"]()[x] for x in PRIOR}, output["chain_seconds"]
    row = {"first": peer.compile_seconds + seconds, "again": seconds}
    row |= {x: own.mean() for x, own in draws.items()}
    return row | {"ess": min(map(effective_sample_size, draws.values()))}


def _ours(name: str, seed: int) -> Row:
    returns, row = series.returns(), {}
    for when in ("first", "again"):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            if name == "default":
                model = smcjax.from_numpyro(_non_centred, returns)
            else:
                model = ssm.parameter_model(PRIOR, series.volatility, returns)
            result = jax.block_until_ready(_SAMPLERS[name](jax.random.key(seed), model))
        row[when] = time.perf_counter() - began
    summary = result.summary()
    row |= {x: summary[x]["mean"] for x in PRIOR} | {"trusted": bool(result.trusted)}
    row["ess"] = min((summary[x]["sd"] / summary[x]["mean_se"]) ** 2 for x in PRIOR)
    if isinstance(result, smcjax.Result):
        row |= {"log_z": float(result.log_evidence), "log_z_se": float(result.log_evidence_se)}
    return row


def _non_centred(returns: np.ndarray) -> None:
    mean, slope, scale = (numpyro.sample(name, law) for name, law in PRIOR.items())
    shocks = scale * numpyro.sample("shocks", dist.Normal().expand(returns.shape))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - slope**2))
    _, gaps = jax.lax.scan(lambda last, shock: (slope * last + shock,) * 2, jnp.zeros(()), shocks)
    numpyro.sample("returns", dist.Normal(0.0, jnp.exp((mean + gaps) / 2)), obs=returns)
