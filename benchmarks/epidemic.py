"""A bootstrap filter of the stochastic SIR model, beside the same in vectorised NumPy."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import gammaln

from benchmarks.harness import Contender, Row, interleave
from examples.stochastic_sir import IN_BED, PUPILS, epidemic
from smcjax import ssm

SIZES, STEPS = ("1000", "100000"), ("1", "4")
PARAMETERS = {"beta": 2.0, "gamma": 0.5, "phi": 0.1}


def counts(runs: int = 15, sizes: Sequence[str] = SIZES, steps: Sequence[str] = STEPS) -> list[Row]:
    """Time it for these numbers of particles, and of binomial steps in a day."""
    return [_row(int(size), int(count), runs) for count in steps for size in sizes]


def _row(size: int, steps: int, runs: int) -> Row:
    def run(key: jax.Array, p: dict[str, Any]) -> jax.Array:
        return ssm.particle_filter(key, epidemic(p, steps), IN_BED, size).log_likelihood

    ours = Contender.compiled("smcjax", run, PARAMETERS)
    peer = Contender("NumPy", partial(in_numpy, size=size, steps=steps), 0.0)
    interleave([ours, peer], runs, keep=float)
    return {
        "steps_a_day": steps,
        "particles": size,
        "ms": 1000 * ours.median_seconds,
        "ratio": float(np.median(np.divide(peer.seconds, ours.seconds))),
        "log_likelihood": np.mean(ours.outputs),
        "numpy_log_likelihood": np.mean(peer.outputs),
        "compile_seconds": ours.compile_seconds,
    }


def in_numpy(seed: int, size: int, steps: int) -> float:
    """It resamples as smcjax does: systematically, when the ESS is below half the particles."""
    rng, (beta, gamma, phi) = np.random.default_rng(seed), PARAMETERS.values()
    susceptible, infected = np.full(size, PUPILS - 1), np.ones(size, int)
    weights, total, r = np.full(size, 1 / size), 0.0, 1 / phi
    for y in IN_BED:
        if 1 / np.sum(weights**2) < size / 2:
            points = (rng.random() + np.arange(size)) / size
            kept = np.minimum(np.searchsorted(np.cumsum(weights), points), size - 1)
            susceptible, infected = susceptible[kept], infected[kept]
            weights = np.full(size, 1 / size)
        for _ in range(steps):
            ill = rng.binomial(susceptible, -np.expm1(-beta / PUPILS / steps * infected))
            well = rng.binomial(infected, -np.expm1(-gamma / steps))
            susceptible, infected = susceptible - ill, infected + ill - well
        mean = infected + 0.01
        terms = y * np.log(mean) - (y + r) * np.log(mean + r)
        weights *= np.exp(terms - (peak := terms.max()))
        total += np.log(mass := weights.sum()) + peak
        total += r * np.log(r) + gammaln(y + r) - gammaln(r) - gammaln(y + 1)
        weights /= mass
    return total
