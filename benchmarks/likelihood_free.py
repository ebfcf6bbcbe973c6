"""ABC: the two examples of Lee, and the comparison with pyABC."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from benchmarks.harness import Contender, Row, efficiency_ratio, interleave
from benchmarks.peers import pyabc_smc
from benchmarks.problems import simulators
from smcjax import abc, moves
from smcjax._core import half_autocorrelation_time
from smcjax._core._autocovariance import autocovariances

_KERNELS: dict[str, Callable[..., Any]] = {
    "simple": abc.simple,
    "1-hit": abc.one_hit,
    "2-hit": abc.r_hit,
    "2-hit, multiple": functools.partial(abc.r_hit, multiple_proposals=True),
}
_PAIR_WALK = abc.random_walk({"correlation": 0.25, "mean": 0.1}, one_coordinate=True)
_PAIR_SCHEDULE = np.geomspace(3, 0.1, 100)  # the paper gives only its end
_BUDGET = 1e10  # the cost of waiting for a hit has a heavy tail
RIVALRIES = {"normal_mean": float(simulators.SCHEDULE[-1]), "g_and_k": 1.0}  # final tolerances
_SAMPLERS: dict[str, Any] = {
    "sample": abc.sample,
    "one_hit": functools.partial(abc.sample, kernel=abc.one_hit()),
    "population": abc.population_monte_carlo,
    "population_by_quarters": functools.partial(abc.population_monte_carlo, ess_fraction=0.25),
}


def normal(runs: int = 100) -> list[Row]:
    """Section 3.1: the mean squared error of the posterior mean, with 500 particles."""
    samplers = _samplers(simulators.normal_mean(), simulators.SCHEDULE, abc.random_walk(0.5), 500)
    interleave(samplers, runs, keep=_figures)
    truth, _ = _posterior("normal_mean")
    return [
        {"sampler": sampler.name, "bias": float(np.mean(_means(sampler) - truth))}
        | {"mse": float(np.mean((_means(sampler) - truth) ** 2))}
        | _costs(sampler)
        for sampler in samplers
    ]


def bivariate(runs: int = 3) -> list[Row]:
    """Section 3.2: the effective sample size, after merging duplicates."""
    rows = []
    for size in (500, 5000):
        samplers = _samplers(simulators.bivariate_normal(), _PAIR_SCHEDULE, _PAIR_WALK, size)
        interleave(samplers, runs, keep=_figures)
        rows += [
            {"sampler": sampler.name, "particles": size, "ess": sampler.mean("ess")}
            | {"correlation": float(_means(sampler)[:, 0].mean())}
            | _costs(sampler)
            for sampler in samplers
        ]
    return rows


def autocorrelations(draws: int = 2000, chains: int = 50) -> list[Row]:
    """Figures 1 and 3: each kernel as plain MCMC at a tolerance of 0.1."""
    examples = {
        "3.1": (simulators.normal_mean(), abc.random_walk(0.5)),
        "3.2": (simulators.bivariate_normal(), _PAIR_WALK),
    }
    rows = []
    for example, (model, walk) in examples.items():
        for name, kernel in _KERNELS.items():
            options: dict[str, Any] = {"kernel": kernel(walk), "max_simulations": _BUDGET}
            result = abc.mcmc(jax.random.key(0), model, 0.1, draws, chains, **options)
            traces = _columns(result.particles).T.reshape(-1, draws, chains)
            for index, trace in enumerate(traces):
                covariances = autocovariances(trace - trace.mean())
                lags = {f"lag_{n}": float(covariances[n] / covariances[0]) for n in (1, 10, 50)}
                time = 2 * float(half_autocorrelation_time(jax.numpy.asarray(trace)))
                row = {"example": example, "kernel": name, "coordinate": index, **lags}
                rows.append(row | {"time": time, "run_over_needed": _figures(result)["waste"]})
    return rows


def pyabc(
    runs: int = 30,
    particles: int = 1000,
    problems: Sequence[str] = tuple(RIVALRIES),
    samplers: Sequence[str] = tuple(_SAMPLERS),
) -> list[Row]:
    """Efficiency, 1 / (mean squared error of the mean x seconds), over that of pyABC."""
    rows = []
    for name in problems:
        model, epsilon = getattr(simulators, name)(), RIVALRIES[name]
        truth, variance = _posterior(name)
        own = [
            Contender.compiled(
                label, functools.partial(_SAMPLERS[label], num_particles=particles), model, epsilon
            )
            for label in samplers
        ]
        observed = np.asarray(model._joint.observed)
        with pyabc_smc.contender(name, observed, epsilon, particles) as peer:
            interleave([peer, *own], runs, keep=_figures)
        # In units of the posterior's variance, the error is 1 / the effective sample size.
        errors = [float(np.mean((_means(c) - truth) ** 2 / variance)) for c in (peer, *own)]
        for contender, error in zip((peer, *own), errors, strict=True):
            ratios = efficiency_ratio(contender, peer, truth, "mean", variance)
            slowing = 1 + contender.compile_seconds / contender.median_seconds
            rows.append(
                {"problem": name, "contender": contender.name, "ess": 1 / error}
                | _costs(contender)
                | {"simulations_per_ess": error * _costs(contender)["simulations"]}
                | ratios
                | {"compile_seconds": contender.compile_seconds}
                | {f"{key}_with_compilation": x / slowing for key, x in ratios.items()}
            )
    return rows


def memory(particles: int = 50_000) -> list[Row]:
    """The memory of population Monte Carlo on section 3.2, whose weights sum over all pairs."""
    sampler = functools.partial(abc.population_monte_carlo, epsilon=0.1, num_particles=particles)
    contender = Contender.compiled("population", sampler, simulators.bivariate_normal())
    interleave([contender], 1, keep=_figures)
    return [{"particles": particles} | contender.megabytes() | _costs(contender)]


def _samplers(model: abc.Model, schedule: np.ndarray, walk: Any, size: int) -> list[Contender]:
    """Algorithm 2 with one step of each kernel that the paper ran, and Algorithm 3."""
    move = moves.resample_move(1, resampling="residual")
    options: dict[str, Any] = {"num_particles": size, "max_simulations": _BUDGET}
    samplers = {
        name: functools.partial(abc.sample, kernel=kernel(walk), move=move)
        for name, kernel in _KERNELS.items()
        if name != "2-hit"
    } | {"population": abc.population_monte_carlo}
    return [
        Contender.compiled(name, functools.partial(sampler, **options), model, schedule)
        for name, sampler in samplers.items()
    ]


def _posterior(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance, by quadrature or from a long run."""
    if name == "normal_mean":
        grid, masses, _ = simulators.normal_mean_posterior(RIVALRIES[name])
        return np.array([grid @ masses]), np.array([np.cov(grid, aweights=masses, ddof=0)])
    return np.array(simulators.G_AND_K_MEAN), np.array(simulators.G_AND_K_SD) ** 2


def _figures(result: Any) -> dict[str, Any]:
    if not isinstance(result, abc.Result):
        return result
    if not result.ok:
        raise RuntimeError(result.message)
    return {
        "mean": np.asarray(result.weights) @ _columns(result.particles),
        "ess": float(result.distinct_ess),
        "simulations": result.num_simulations,
        "waste": float(result.num_simulations / result.num_simulations_needed),
    }


def _columns(particles: Any) -> np.ndarray:
    return np.column_stack(jax.tree.leaves(particles))


def _means(contender: Contender) -> np.ndarray:
    return np.array([output["mean"] for output in contender.outputs])


def _costs(contender: Contender) -> Row:
    return {
        "simulations": round(contender.mean("simulations") or 0),
        "run_over_needed": contender.mean("waste"),
        "seconds": contender.median_seconds,
    }
