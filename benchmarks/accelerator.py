"""How fast each kind of sampler runs on whatever device is present, in one report."""

import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import smcjax
from benchmarks.figures import draw
from benchmarks.harness import Contender, Row, environment, figures, interleave, table
from benchmarks.peers import blackjax_smc
from benchmarks.problems import series, simulators
from benchmarks.problems.real import Logistic
from smcjax import abc, ssm

_OBSERVATIONS, _DIMENSION, _TIMES, _SWEEPS = 256, 16, 100, 10
_STEP = 4  # the factor between the sizes of a sweep
_CHAIN_LENGTH, _LEAPFROG_STEPS, _STEP_SIZE = 32, 5, 0.35


def accelerator(runs: int = 3, sizes: int = 3, folder: Path | None = None) -> list[Row]:
    """Time every kind of sampler as it grows, and write report.md, by default to ./accelerator."""
    folder, factors = folder or Path("accelerator"), [_STEP**power for power in range(sizes)]
    sections: dict[str, list[Row]] = {}
    for job, (contenders_at, smallest) in _JOBS.items():
        sections[job] = [x for f in factors for x in _timed(contenders_at, smallest * f, runs)]
        jax.clear_caches()
    own = {job: [x for x in rows if x["library"] == "smcjax"] for job, rows in sections.items()}
    seconds, places = (
        {job: np.array([row[key] for row in rows]) for job, rows in own.items()}
        for key in ("seconds", "size")
    )
    draw(folder, "seconds", seconds, "", "seconds", places)
    parts = [
        f"## {job}\n\n{_JOBS[job][0].__doc__}\n\n```\n{table(rows)}\n```"
        for job, rows in sections.items()
    ]
    peer = "" if _has_blackjax() else " BlackJAX is not installed, so it is left out."
    (folder / "report.md").write_text(
        f"# smcjax on {jax.devices()[0].device_kind}\n\n"
        f"Times are medians of {runs} runs on one device, and leave compilation out.{peer}\n\n"
        "![Seconds](seconds.png)\n\n" + "\n\n".join(parts) + f"\n\n```\n{environment()}\n```\n"
    )
    return [{"job": job} | row for job, rows in sections.items() for row in rows]


def _default(size: int) -> list[Contender]:
    """No options, on a logistic regression with 256 observations. The size is its dimension."""
    return [Contender.sampling("smcjax", Logistic.simulate(_OBSERVATIONS, size).model())]


def _waste_free(size: int) -> list[Contender]:
    """That many particles in chains of 32, with 5 leapfrog steps of 0.35, in 16 dimensions."""
    problem, chains = Logistic.simulate(_OBSERVATIONS, _DIMENSION), size // _CHAIN_LENGTH
    kernel = smcjax.kernels.hmc(step_size=_STEP_SIZE, num_leapfrog_steps=_LEAPFROG_STEPS)
    options = {"move": smcjax.moves.waste_free(chains), "kernel": kernel, "refine": False}
    ours = Contender.sampling("smcjax", problem.model(), num_particles=size, **options)
    if not _has_blackjax():
        return [ours]
    return [ours, blackjax_smc.tempered(problem, blackjax_smc.hmc(), size, chains)]


def _filter(size: int) -> list[Contender]:
    """A bootstrap filter of that many particles, on 100 returns with stochastic volatility."""
    return [_on_series(functools.partial(ssm.particle_filter, num_particles=size))]


def _conditional(size: int) -> list[Contender]:
    """Ten sweeps with backward sampling and that many particles, on the same series."""
    options: dict[str, Any] = {"num_particles": size, "num_sweeps": _SWEEPS, "num_warmup": 0}
    return [_on_series(functools.partial(ssm.sample_paths, **options))]


def _likelihood_free(size: int) -> list[Contender]:
    """ABC-SMC with that many particles, on the g-and-k distribution to a tolerance of 1."""
    options: dict[str, Any] = {"kernel": abc.one_hit(), "max_simulations": 1e10}
    run = functools.partial(abc.sample, num_particles=size, **options)
    return [Contender.compiled("smcjax", run, simulators.g_and_k(), 1.0)]


_JOBS: dict[str, tuple[Callable[[int], list[Contender]], int]] = {
    "The default sampler": (_default, 4),
    "Waste-free HMC": (_waste_free, 4096),
    "Particle filter": (_filter, 16_384),
    "Conditional SMC": (_conditional, 256),
    "ABC": (_likelihood_free, 512),
}


def _on_series(run: Callable[..., Any]) -> Contender:
    model = series.volatility()
    return Contender.compiled(
        "smcjax", run, model, ssm.simulate(jax.random.key(0), model, _TIMES)[1]
    )


def _has_blackjax() -> bool:
    return importlib.util.find_spec("blackjax") is not None


def _figures(output: Any) -> dict[str, float]:
    if isinstance(output, ssm.FilterResult):
        return {"log_evidence": float(output.log_likelihood), "trusted": float(output.trusted)}
    return {"trusted": float(output.trusted)} if isinstance(output, ssm.Paths) else figures(output)


def _timed(contenders_at: Callable[[int], list[Contender]], size: int, runs: int) -> list[Row]:
    interleave(contenders := contenders_at(size), runs, keep=_figures)
    return [
        {
            "library": contender.name.partition(",")[0],
            "size": size,
            "seconds": contender.median_seconds,
            "compile_seconds": contender.compile_seconds,
            "megabytes": (contender.working_bytes or np.nan) / 1e6,
            **{
                name: contender.mean(name)
                for name in ("num_evaluations", "log_evidence", "trusted")
            },
        }
        for contender in contenders
    ]
