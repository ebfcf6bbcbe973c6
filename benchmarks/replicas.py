"""Replica conditional SMC: the experiments of Shestopaloff and Doucet, section 4."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from benchmarks.figures import draw
from benchmarks.harness import Contender, Row, interleave
from benchmarks.problems import series
from smcjax import ssm

_LINEAR = "linear_gaussian_5x250"
_TIME = "Autocorrelation time"


def kalman(runs: int = 20, sweeps: int = 250) -> list[Row]:
    """The share of smoothed means within two standard errors of the exact, and the likelihood."""
    model, (data, _) = series.linear_gaussian(), series.load(_LINEAR)
    exact, rows = series.linear_gaussian_answer(data), []
    setups = {"plain": {}, "2 replicas": {"num_replicas": 2}}
    for chain in _chains(model, data, setups, runs, num_sweeps=sweeps, keep=lambda _: ()):
        means = np.array([result.means.mean(axis=0) for result in chain.outputs])
        misses = np.abs(means.mean(axis=0) - exact.smoothed[0])
        errors = means.std(axis=0, ddof=1) / np.sqrt(runs)
        rows.append({"sampler": chain.name, "within_2_se": float(np.mean(misses < 2 * errors))})
    run = functools.partial(ssm.particle_filter, num_particles=50_000)
    filters = Contender.compiled("bootstrap filter", run, model, data)
    interleave([filters], runs, keep=lambda result: float(result.log_likelihood))
    ratios = np.exp(np.array(filters.outputs) - exact.log_likelihood)
    row = {"sampler": filters.name, "exact": exact.log_likelihood}
    row |= {"log_of_mean": exact.log_likelihood + np.log(ratios.mean())}
    return [*rows, row | {"se": ratios.std(ddof=1) / ratios.mean() / np.sqrt(runs)}]


def few_particles(runs: int = 10, sweeps: int = 500) -> list[Row]:
    """The first state's first coordinate, with its error scaled to the paper's 50,000 sweeps."""
    setups = {"plain, 700": {"num_particles": 700}}
    setups["2 replicas, 35"] = {"num_particles": 35, "num_replicas": 2}
    model, (data, _), rows = series.linear_gaussian(), series.load(_LINEAR), []
    for chain in _chains(model, data, setups, runs, num_sweeps=sweeps, keep=lambda x: x[0, 0]):
        draws = np.stack([result.paths for result in chain.outputs], axis=1)
        row = {"sampler": chain.name, "mean": float(draws.mean())}
        for name, values in {"one_replica": draws[..., 0], "all": draws.mean(axis=2)}.items():
            variance = values.var() * ssm.autocorrelation_time(values)
            row[f"se_from_{name}"] = float(np.sqrt(variance / 50_000))
        rows.append(row | {"ms_a_sweep": 1e3 * chain.median_seconds / _with_warmup(sweeps)})
    return rows


def many_replicas(runs: int = 3, sweeps: int = 500, figures: Path | None = None) -> list[Row]:
    """Figure 1: one replica looks ahead through plain ones, with the exact or a flat predictive."""
    data, _ = series.load(_LINEAR)
    means, covariances = map(jnp.asarray, series.linear_gaussian_answer(data).predicted)
    many = {"num_replicas": 75, "num_plain": 74, "plain_every": 20}
    setups = {
        "2 replicas": {"num_replicas": 2, "num_plain": 1},
        "75, exact predictive": many
        | {"predictive": lambda t, _: dist.MultivariateNormal(means[t], covariances[t])},
        "75, flat predictive": many,
    }
    chains = _chains(series.linear_gaussian(), data, setups, runs, num_sweeps=sweeps)
    draw(figures, "replicas", {chain.name: _times(chain) for chain in chains}, "Time", _TIME)
    return [_mixing(chain, sweeps) for chain in chains]


def long_series(runs: int = 4, sweeps: int = 500, figures: Path | None = None) -> list[Row]:
    """Figure 2: two replicas on a simulated series of 1,500 steps, and on its first 250."""
    model, options = series.linear_gaussian(), {"num_replicas": 2, "num_sweeps": sweeps}
    data = ssm.simulate(jax.random.key(0), model, 1500)[1]
    chains = [_chains(model, data[:n], {f"T = {n}": options}, runs)[0] for n in (250, 1500)]
    draw(figures, "long_series", {chain.name: _times(chain) for chain in chains}, "Time", _TIME)
    return [_mixing(c, sweeps) | {"of_first_250": float(_times(c)[:250].mean())} for c in chains]


def poisson(runs: int = 3, sweeps: int = 500, figures: Path | None = None) -> list[Row]:
    """The first Poisson model, with plain conditional SMC as the rival."""
    (data, _), model = series.load("poisson_exp_10x250"), series.poisson_exp()
    setups: dict[str, Any] = {"plain": {}, "5 replicas": {"num_replicas": 5}}
    setups["5 replicas, power 0.25"] = {"num_replicas": 5, "look_ahead_power": 0.25}
    chains = _chains(model, data, setups, runs, num_particles=200, num_sweeps=sweeps)
    draw(figures, "poisson_data", {"Model 1": data[:, 0]}, "Time", "Count")
    draw(figures, "poisson", {chain.name: _times(chain) for chain in chains}, "Time", _TIME)
    return [_mixing(chain, sweeps) for chain in chains]


def signs(sweeps: int = 500, every: int = 25, figures: Path | None = None) -> list[Row]:
    """One of 50 replicas looks ahead, at the power 0.2. The others are updated less often."""
    (data, _), model = series.load("poisson_abs_15x500"), series.poisson_abs()
    options: dict[str, Any] = {"num_replicas": 50, "num_plain": 49, "plain_every": every}
    options |= {"num_sweeps": sweeps, "look_ahead_power": 0.2}
    (chain,) = _chains(model, data, {"50 replicas": options}, 1)
    paths = np.asarray(chain.outputs[0].paths)
    functions = {
        "x[1, 300]": paths[..., 299, 0],
        "x[3, 208] x[4, 208]": paths[..., 207, 2] * paths[..., 207, 3],
    }
    draw(figures, "signs_data", {"Model 2": data[:, 0]}, "Time", "Count")
    panels = {name: values[:, 0] for name, values in functions.items()}
    draw(
        figures,
        "signs",
        panels | {"x[1, 300], every replica": paths[..., 299, 0]},
        "Sweep",
        "Value",
    )
    rows = []
    for name, values in (functions | {"every state": paths}).items():
        positive = values > 0
        changes = np.sum(np.diff(positive[:, 0], axis=0), axis=0)
        row = {"function": name, "sign_changes": changes.mean(), "has_both": np.mean(changes > 0)}
        both = positive.any(axis=(0, 1)) & ~positive.all(axis=(0, 1))
        rows.append(row | {"among_all_replicas": both.mean(), "positive": positive.mean()})
    return rows


def lorenz(runs: int = 2, sweeps: int = 500, figures: Path | None = None) -> list[Row]:
    """Figures 6 and 7: replicas with proposal (19) or the default, against 600 plain particles."""
    (data, states), model = series.load("lorenz96_16x101"), series.lorenz()
    two = {"num_particles": 200, "num_replicas": 2}
    setups = {
        "plain, 600": {"num_particles": 600},
        "2 replicas, 200, (19)": two | {"replica_proposal": series.lorenz_proposal},
        "2 replicas, 200, default": two,
    }
    options = {"num_sweeps": sweeps, "num_warmup": sweeps // 10, "start": states}
    chains = _chains(model, data, setups, runs, **options)
    draw(figures, "lorenz_data", {"Lorenz-96": data[:, 0]}, "Time", "First coordinate")
    traces = {chain.name: chain.outputs[0].paths[:, 0, 44, 0] for chain in chains}
    draw(figures, "lorenz", traces, "Sweep", "x[1, 45]")
    return [_mixing(c, sweeps) | {"of_x_1_45": float(_times(c)[44, 0])} for c in chains]


def _chains(
    model: ssm.Model, data: Any, setups: dict[str, Any], runs: int, **shared: Any
) -> list[Contender]:
    """Run each setup in turn. A failure stops the benchmark."""

    def checked(result: ssm.Paths) -> ssm.Paths:
        if not result.ok:
            raise RuntimeError(result.message)
        return result

    chains = [
        Contender.compiled(name, functools.partial(ssm.sample_paths, **shared, **own), model, data)
        for name, own in setups.items()
    ]
    interleave(chains, runs, keep=checked)
    return chains


def _times(chain: Contender) -> np.ndarray:
    """Of the first replica, by [time, coordinate]."""
    draws = np.stack([np.asarray(result.paths)[:, 0] for result in chain.outputs], axis=1)
    return np.asarray(ssm.autocorrelation_time(draws))


def _mixing(chain: Contender, sweeps: int) -> Row:
    times, seconds = _times(chain), chain.median_seconds / _with_warmup(sweeps)
    row = {"sampler": chain.name, "median_time": float(np.median(times))}
    row |= {"mean_time": float(times.mean()), "longest": float(times.max())}
    return row | {"ms_a_sweep": 1e3 * seconds, "seconds_a_draw": float(times.mean() * seconds)}


def _with_warmup(sweeps: int) -> int:
    return sweeps + sweeps // 10
