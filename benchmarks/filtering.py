"""The speed of filters and conditional sweeps."""

import functools
import importlib.util
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Contender, Row, interleave
from benchmarks.peers import smcx_filter
from benchmarks.peers.particles_smc import particles_worker
from benchmarks.problems import series
from smcjax import ssm

_WORKER = "particles_series_worker.py"


def filter_speed(runs: int = 7, sizes: Sequence[str] = ("100", "1000", "100000")) -> list[Row]:
    """The bootstrap filter on stochastic volatility, resampling systematically at half the ESS."""
    returns, rows = series.returns(), []
    with particles_worker(_WORKER) as send:
        for size in map(int, sizes):
            job = {"observations": returns.tolist(), "num_particles": size, **series.VOLATILITY}
            own = functools.partial(ssm.particle_filter, num_particles=size)
            contenders = [
                Contender.compiled("smcjax", own, series.volatility(), jnp.asarray(returns)),
                _peer(send, job),
            ]
            if importlib.util.find_spec("smcx"):  # which has no release for newer Pythons
                contenders.append(smcx_filter.contender(returns, size))
            else:
                print("smcx is not installed, so it is left out.", flush=True)
            interleave(contenders, runs if size > 1000 else 5 * runs, keep=_figures)
            rows += [{"particles": size} | row for row in _compared(contenders)]
    return rows


def sweep_speed(runs: int = 7, sweeps: int = 20) -> list[Row]:
    """Conditional SMC with backward sampling and 100 particles, on the linear Gaussian series."""
    observations, _ = series.load("linear_gaussian_5x250")
    job = {"observations": observations.tolist(), "num_particles": 100, "num_sweeps": sweeps}
    job |= {"noise": series.noise_covariance(5).tolist(), "slope": series.SLOPE}

    def own(key: jax.Array, model: ssm.Model, data: jax.Array) -> dict[str, Any]:
        return {"paths": ssm.sample_paths(key, model, data, 100, sweeps, start=data).paths}

    with particles_worker(_WORKER) as send:
        inputs = series.linear_gaussian(), jnp.asarray(observations)
        contenders = [Contender.compiled("smcjax", own, *inputs), _peer(send, job)]
        interleave(contenders, runs, keep=_figures)
    return _compared(contenders)


def linearity(runs: int = 5) -> list[Row]:
    """Nanoseconds a particle and a time, as either grows tenfold."""

    def smoothed(key: jax.Array, model: ssm.Model, data: jax.Array, size: int) -> jax.Array:
        result = ssm.particle_filter(key, model, data, size, history=True)
        return ssm.smooth(key, result, size, method="metropolis")

    def swept(key: jax.Array, model: ssm.Model, data: jax.Array, size: int) -> ssm.Paths:
        return ssm.sample_paths(key, model, data, size, 1, start=0 * data)

    jobs: dict[str, Any] = {"filter": ssm.particle_filter, "sweep": swept, "smoother": smoothed}
    returns, shapes, rows = series.returns(), [(300, 3000), (3000, 3000), (300, 30_000)], []
    for name, job in jobs.items():
        contenders = [
            Contender.compiled(
                f"T={steps}, N={size}",
                lambda *inputs, job=job, size=size: job(*inputs, size),
                series.volatility(),
                jnp.asarray(np.resize(returns, steps)),
            )
            for steps, size in shapes
        ]
        interleave(contenders, runs, keep=lambda _: None)
        pairs = zip(contenders, shapes, strict=True)
        rows.append(
            {"job": name} | {c.name: 1e9 * c.median_seconds / (t * n) for c, (t, n) in pairs}
        )
    return rows


def _peer(send: Callable[[Any], Any], job: dict[str, Any]) -> Contender:
    send(job | {"seed": 0, "num_particles": 10})  # Numba compiles
    return Contender("particles", lambda seed: send(job | {"seed": seed}), np.nan)


def _figures(output: Any) -> dict[str, float]:
    fields = output if isinstance(output, dict) else vars(output)
    return {name: float(fields[name]) for name in ("log_likelihood", "seconds") if name in fields}


def _compared(contenders: list[Contender]) -> list[Row]:
    """A worker is timed by its own clock."""
    times = [
        statistics.median(
            x.get("seconds", own) for x, own in zip(c.outputs, c.seconds, strict=True)
        )
        for c in contenders
    ]
    return [
        {
            "contender": c.name,
            "log_likelihood": c.mean("log_likelihood"),
            "milliseconds": 1e3 * time,
        }
        | {"ratio": time / times[0], "compile_seconds": c.compile_seconds}
        for c, time in zip(contenders, times, strict=True)
    ]
