"""Logistic regression on the sonar data, as in Dau and Chopin 5.1, beside the peers."""

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import smcjax
from benchmarks.harness import (
    STARTS,
    Contender,
    Row,
    accuracy,
    efficiency_ratio,
    figures,
    interleave,
)
from benchmarks.peers import blackjax_smc, particles_smc
from benchmarks.problems.real import Logistic, logistic, logistic_terms

PEERS = ("blackjax", "particles")
_BLACKJAX_BATCH = 2000  # fits the cache


def speed(
    runs: int = 5, particles: int = 200_000, chains: int = 200, peers: Sequence[str] = PEERS
) -> list[Row]:
    """Time the same algorithm in smcjax and its peers, beside the likelihood evaluations alone."""
    problem = Logistic.load("sonar")
    with contextlib.ExitStack() as stack:
        ours = _smcjax(problem, particles, chains, Contender.eager)
        contenders = [ours, _smcjax(problem, particles, chains)]
        if "particles" in peers:
            worker = particles_smc.contender(problem, particles, chains)
            contenders.append(stack.enter_context(worker))
        if "blackjax" in peers:
            setting = problem, blackjax_smc.random_walk(), particles, chains
            contenders += [blackjax_smc.tempered(*setting, n) for n in (0, _BLACKJAX_BATCH)]
            half = problem, setting[1], particles // 2, chains // 2, _BLACKJAX_BATCH
            contenders.append(_twice_at_once(blackjax_smc.tempered(*half)))
        evaluations = int(ours.run(0).num_evaluations)
        contenders += [_floor(problem, evaluations, batch) for batch in (chains, 1000, 4000)]
        interleave(contenders, runs, keep=figures)
    return [
        {
            "contender": contender.name,
            "seconds": contender.median_seconds,
            "fastest": min(contender.seconds),
            "slowest": max(contender.seconds),
            "ratio": float(np.median(np.divide(contender.seconds, ours.seconds))),
            "compile_seconds": contender.compile_seconds,
            "log_evidence": contender.mean("log_evidence"),
            "num_stages": contender.mean("num_stages"),
        }
        for contender in contenders
    ]


def evidence(runs: int = 100, particles: int = 200_000, chains: int = 50) -> list[Row]:
    """Compare log Z with the truth, and its single-run variance with the variance across runs."""
    ours = _smcjax(Logistic.load("sonar"), particles, chains)
    interleave([ours], runs, keep=figures)
    estimates = np.array([output["log_evidence"] for output in ours.outputs])
    errors = np.array([output["log_evidence_se"] for output in ours.outputs])
    misses = estimates - logistic("sonar").log_evidence
    return [
        {
            "contender": ours.name,
            "log_evidence": estimates.mean(),
            "bias": misses.mean(),
            "variance_across_runs": estimates.var(ddof=1),
            "mean_single_run_variance": np.mean(errors**2),
            "ratio": np.mean(errors**2) / estimates.var(ddof=1),
            "within_2_se": np.mean(np.abs(misses) < 2 * errors),
            "trusted": ours.mean("trusted"),
            "seconds": ours.median_seconds,
        }
    ]


def scaling(runs: int = 3, particles: int = 200_000, chains: int = 200) -> list[Row]:
    """Measure time and memory at ten times the particles, by longer chains and by more chains."""
    problem = Logistic.load("sonar")
    sizes = [(particles, chains), (10 * particles, chains), (10 * particles, 10 * chains)]
    contenders = [_smcjax(problem, *size) for size in sizes]
    interleave(contenders, runs, keep=figures)
    particle_bytes = problem.prior_scale.size * jnp.zeros(()).itemsize
    base, rows = contenders[0], []
    for (size, _), contender in zip(sizes, contenders, strict=True):
        row = {"contender": contender.name, "seconds": contender.median_seconds}
        row["time_ratio"] = contender.median_seconds / base.median_seconds
        if contender.working_bytes and base.working_bytes:
            row["megabytes"] = contender.working_bytes / 1e6
            row["memory_ratio"] = contender.working_bytes / base.working_bytes
            row["particle_arrays"] = contender.working_bytes / (size * particle_bytes)
        rows.append(row | {"log_evidence": contender.mean("log_evidence")})
    return rows


def efficiency(
    runs: int = 20, start: str = "default", ways: Sequence[str] = ("eager", "compiled")
) -> list[Row]:
    """Set `sample` with no options beside hand-tuned BlackJAX, by 1 / (MSE of log Z x seconds)."""
    data, problem = Logistic.load("sonar"), logistic("sonar")
    assert problem.log_evidence is not None
    peer = blackjax_smc.tempered(data, blackjax_smc.hmc(), 20_000, 400, _BLACKJAX_BATCH)
    sampler = smcjax.Sampler(problem.model, start=STARTS[start])
    contenders = [peer, *(getattr(Contender, x)(f"smcjax, {x}", sampler.run) for x in ways)]
    interleave(contenders, runs, keep=figures)
    rows = [accuracy(contender, problem.log_evidence) for contender in contenders]
    ratios = [efficiency_ratio(x, peer, problem.log_evidence) for x in contenders[1:]]
    return [row | ratio for row, ratio in zip(rows, [{"ratio": 1.0}, *ratios], strict=True)]


def _smcjax(
    problem: Logistic,
    num_particles: int,
    num_chains: int,
    kind: Callable[..., Contender] = Contender.compiled,
) -> Contender:
    def run(key: jax.Array, model: smcjax.Model) -> smcjax.Result:
        move, kernel = smcjax.moves.waste_free(num_chains), smcjax.kernels.random_walk()
        return smcjax.sample(key, model, num_particles, move=move, kernel=kernel, refine=False)

    return kind(f"smcjax, {kind.__name__}, N={num_particles}, M={num_chains}", run, problem.model())


def _twice_at_once(half: Contender) -> Contender:
    """The nearest that a peer can come to running its chains in two threads."""

    def run(seed: int) -> Any:
        with ThreadPoolExecutor(2) as pool:
            first, _ = pool.map(half.run, (2 * seed, 2 * seed + 1))
        return first

    return Contender(
        f"{half.name}, two runs of half the size in threads", run, half.compile_seconds
    )


def _floor(problem: Logistic, evaluations: int, batch: int) -> Contender:
    """As many likelihood evaluations as a run makes, and nothing else."""

    def run(key: jax.Array, signed_features: jax.Array) -> dict[str, Any]:
        total = jax.vmap(lambda x: jnp.sum(logistic_terms(x, signed_features)), in_axes=1)
        points = jax.random.normal(key, (signed_features.shape[1], batch))
        # Each batch depends on the last, so the compiler cannot lift it out of the loop.
        points = jax.lax.fori_loop(
            0, evaluations // batch, lambda _, x: x + 1e-9 * total(x), points
        )
        return {"points": points}

    name = f"likelihood alone, batches of {batch}"
    return Contender.compiled(name, run, jnp.asarray(problem.signed_features))
