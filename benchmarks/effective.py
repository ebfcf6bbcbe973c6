"""Effective samples a second of the default and of NUTS, once both have compiled."""

import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

import smcjax
from benchmarks.harness import Contender, Row, interleave, ratio_and_interval, resampled, table
from benchmarks.peers import nuts_bridge, vectorised_nuts
from benchmarks.problems.functions import MODELS, function_and_data


def effective(
    runs: int = 20, models: Sequence[str] = MODELS, ways: Sequence[str] = ("eager", "compiled")
) -> list[Row]:
    """The worst scalar's effective samples a second, over those of four chains of NUTS."""
    rows = []
    for name in models:
        function, data = function_and_data(name)
        sampler = smcjax.Sampler(smcjax.from_numpyro(function, data))
        ours = [getattr(Contender, way)(way, lambda key, x: x.run(key), sampler) for way in ways]
        peer = nuts_bridge.contender(function, data)
        interleave([*ours, peer], runs, keep=precision)
        peer.seconds = [x["seconds"] for x in peer.outputs]  # its draws need no bridge
        for own in ours:
            row = {"model": name, "way": own.name, "trusted": own.mean("trusted")}
            rows.append(row | speed_ratio(own, peer))
        print(table(rows[-len(ways) :]), file=sys.stderr)
        jax.clear_caches()
    return rows


def vectorised(
    runs: int = 20, models: Sequence[str] = ("sonar", "radon_slope", "subjects_items")
) -> list[Row]:
    """The same under `jit`, over NUTS with many vectorised chains, which suits a GPU."""
    rows = []
    for name in models:
        function, data = function_and_data(name)
        ours = Contender.sampling("smcjax", smcjax.from_numpyro(function, data))
        peers = vectorised_nuts.contenders(function, data)
        interleave([ours], runs, keep=precision)
        interleave(peers, 1, keep=precision)  # it is slow, and so many chains give a precise figure
        rows.append(
            {"model": name, "trusted": ours.mean("trusted")} | beside_vectorised(ours, peers)
        )
        print(table(rows[-1:]), file=sys.stderr)
        jax.clear_caches()
    return rows


def beside_vectorised(ours: Contender, peers: list[Contender]) -> Row:
    """`speed_ratio` against the number of chains that does best."""
    rows = ({"nuts_chains": int(x.name)} | speed_ratio(ours, x) for x in peers)
    return min(rows, key=lambda row: row["ratio"])


def speed_ratio(ours: Contender, peer: Contender) -> Row:
    """Each run's output holds the `variances` of its means, over those of the posterior.

    They are averaged over the runs before the worst is taken, since the worst of hundreds of noisy
    figures from one run would be too large. One stuck run can set that average, so `median_run`
    is the same ratio against the peer's median run, whose worst scalar does carry that noise.
    """
    rng = np.random.default_rng(0)

    def sizes_and_times(contender: Contender) -> tuple[np.ndarray, np.ndarray]:
        variances = np.stack([x["variances"] for x in contender.outputs])
        samples = resampled(rng, len(variances))
        worst = np.array([variances[x].mean(axis=0).max() for x in samples])
        return 1 / worst, np.median(np.array(contender.seconds)[samples], axis=1)

    (ess, seconds), (nuts_ess, nuts_seconds) = map(sizes_and_times, (ours, peer))
    row = {"ess": ess[0], "seconds": seconds[0], "nuts_ess": nuts_ess[0]}
    ratios = ess / seconds / (nuts_ess / nuts_seconds)
    typical = np.median([1 / x["variances"].max() for x in peer.outputs])
    row |= {"nuts_seconds": nuts_seconds[0]} | ratio_and_interval(ratios)
    return row | {"median_run": ratios[0] * nuts_ess[0] / typical}


def precision(output: Any) -> dict[str, Any]:
    """What `speed_ratio` needs of a run of ours, or of either kind of NUTS."""
    if isinstance(output, smcjax.Result):
        spreads = _scalars(output.particles, 1).var(axis=0)  # the weights are equal
        squares = _scalars(output.mean_se(), 0) ** 2
        variances = np.divide(squares, spreads, out=np.zeros_like(squares), where=spreads > 0)
        return {"variances": variances, "trusted": float(output.trusted)}
    if "variances" in output:
        return jax.device_get(output)
    chains = _scalars(output["draws"](), 2)
    varies, variances = chains.var(axis=(0, 1)) > 0, np.zeros(chains.shape[-1])
    variances[varies] = 1 / effective_sample_size(chains[..., varies])
    return {"variances": variances, "seconds": output["chain_seconds"]}


def _scalars(sites: Any, leading: int) -> np.ndarray:
    flat = [np.reshape(x, (*np.shape(x)[:leading], -1)) for x in jax.tree.leaves(sites)]
    return np.concatenate(flat, axis=-1).astype(float)
