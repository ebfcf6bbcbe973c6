"""Frozen and coupled runs, as in Dai et al. S3 and S6."""

import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import smcjax
from benchmarks.harness import Contender, Row, interleave
from benchmarks.problems import PROBLEMS, real
from smcjax import kernels, moves

_REGIMES = ("fixed_n", "linear_n", "d_steps", "d_steps_ess")  # the last resamples only at need
_SIZES = (10, 30, 100, 300, 768)  # of the subsets of Pima; the last is all of it


def dimensions(runs: int = 100, largest: int = 256, regimes: Sequence[str] = _REGIMES) -> list[Row]:
    """Figures S1 and S2: from N(1, I / 2) to N(0, I), in each regime, as the dimension grows."""
    rows = []
    for regime in regimes:
        for size in (2**power for power in range(5, largest.bit_length())):
            num_particles = 256 + 8 * size if regime == "linear_n" else 256
            sampler = _gaussian_sampler(size, num_particles, 0.5 if regime == "d_steps_ess" else 1)
            if regime.startswith("d_steps"):
                pilot = jax.jit(_gaussian_sampler(size, 256, 1).run)(jax.random.key(runs))
                sampler = sampler.frozen(pilot, num_stages=size)
            keys = jax.random.split(jax.random.key(size), runs)
            stages, roots, errors, log_evidence = np.asarray(_gaussian_runs(sampler, keys), float)
            row = {"regime": regime, "dimension": size, "stages": stages.mean()}
            row |= {"roots": roots.mean(), "mse_of_mean": errors.mean()}
            rows.append(row | {"log_z": log_evidence.mean(), "variance": log_evidence.var(ddof=1)})
        jax.clear_caches()
    return rows


def orderings(replicates: int = 1000) -> list[Row]:
    """Figure S4 on Pima: the posterior given m observations, averaged over which they are."""
    features, scale = map(jnp.asarray, real.Logistic.load("pima"))

    def subset(key: jax.Array, features: jax.Array, size: int) -> smcjax.Model:
        chosen = jax.random.permutation(key, len(features))[:size]
        return real.Logistic(features[chosen], scale).model()  # type: ignore[arg-type]

    rows = []
    for size in _SIZES:
        data_key, pilot_key, key = jax.random.split(jax.random.key(size), 3)
        kernel = kernels.hmc(step_size=0.3 * scale.size**-0.25, num_leapfrog_steps=3)
        move = moves.resample_move(2, resampling="multinomial")
        model = subset(data_key, features, size)
        sampler = smcjax.Sampler(model, 128, move=move, kernel=kernel, refine=False)
        frozen = sampler.frozen(jax.jit(sampler.run)(pilot_key))
        start = time.perf_counter()
        answer = smcjax.unbiased_mean(
            key, frozen, replicates, _powers, draw_model=subset, args=(features, size)
        )
        values, seconds = np.asarray(answer.estimates, float), time.perf_counter() - start
        means = values[:, 0].mean(axis=0)
        # By the delta method, a variance errs as the mean of these does.
        squares = values[:, 1] - 2 * means * values[:, 0] + means**2
        for index, mean in enumerate(means):
            row = {"observations": size, "coefficient": index, "mean": mean}
            row |= {"mean_se": float(answer.mean_se()[0, index])}
            row |= {"variance": squares[:, index].mean()}
            row |= {"variance_se": squares[:, index].std(ddof=1) / math.sqrt(replicates)}
            row |= {"mean_meeting": float(answer.meeting_times.mean())}
            row |= {"longest": int(answer.meeting_times.max()), "capped": int((~answer.met).sum())}
            rows.append(row | {"seconds": seconds})
    return rows


def batch(runs: int = 10, copies: int = 1000, particles: int = 16) -> list[Row]:
    """Time many small frozen runs under `vmap`, beside one run with as many particles in all."""
    setups: list[tuple[str, str, dict[str, Any]]] = [
        ("pima", "HMC", {"move": moves.resample_move(2), "kernel": kernels.hmc()}),
        ("pima", "unadjusted HMC", {"move": moves.unadjusted_hmc()}),
        ("skewed_10", "from the prior", {"start": "prior"}),
        ("skewed_10", "MALA", {"move": moves.waste_free(4), "kernel": kernels.mala()}),
        ("edge_1", "walk", {"move": moves.resample_move(10), "kernel": kernels.random_walk()}),
        ("skewed_10", "walk", {"move": moves.resample_move(10), "kernel": kernels.random_walk()}),
    ]
    rows = []
    for problem, name, options in setups:
        sampler = smcjax.Sampler(
            PROBLEMS[problem]().model, copies * particles, refine=False, **options
        )
        pilot = jax.jit(sampler.run)(jax.random.key(0))

        def many(key: jax.Array, small: smcjax.Sampler) -> smcjax.Result:
            return jax.vmap(small.run)(jax.random.split(key, copies))

        small = Contender.compiled("batch", many, sampler.frozen(pilot, particles))
        large = Contender.compiled("one", lambda key, s: s.run(key), sampler.frozen(pilot))
        interleave([small, large], runs, keep=lambda result: np.sum(result.num_evaluations))
        row = {"problem": problem, "sampler": name, "batch_seconds": small.median_seconds}
        row |= {"single_seconds": large.median_seconds}
        row |= {"ratio": float(np.median(np.divide(small.seconds, large.seconds)))}
        row |= {"evaluation_ratio": np.mean(small.outputs) / np.mean(large.outputs)}
        rows.append(row | {"compile_seconds": small.compile_seconds})
    return rows


def _gaussian_sampler(size: int, num_particles: int, ess_fraction: float) -> smcjax.Sampler:
    """The paper's settings. The target is normalised, so log Z is 0."""
    steps = math.ceil(size**0.25)
    return smcjax.Sampler(
        smcjax.Model(dist.Normal(jnp.zeros(size)), lambda x: jnp.zeros(())),
        num_particles,
        start=dist.Normal(jnp.ones(size), 0.5**0.5),
        move=moves.resample_move(1, resampling="multinomial", ess_fraction=ess_fraction),
        kernel=kernels.hmc(
            step_size=size**-0.25, num_leapfrog_steps=steps, preconditioner="diagonal"
        ),
        refine=False,
    )


@jax.jit
def _gaussian_runs(sampler: smcjax.Sampler, keys: jax.Array) -> tuple[jax.Array, ...]:
    def figures(key: jax.Array) -> tuple[jax.Array, ...]:
        result = sampler.run(key)
        roots = result.history.num_roots[result.num_stages - 1]
        return result.num_stages, roots, jnp.mean(result.mean() ** 2), result.log_evidence

    return jax.lax.map(figures, keys)


def _powers(coefficients: jax.Array) -> jax.Array:
    return jnp.stack([coefficients, coefficients**2])
