"""Gaussian orthant probabilities, as in Dau and Chopin 5.3."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import smcjax
from benchmarks.data import data_file
from benchmarks.harness import Contender, Row, accuracy, figures, interleave
from smcjax._api._orthant import sweep

_LOG_PROBABILITY = -819.463
_EQUICORRELATED = 50  # dimensions


def orthant(runs: int = 5, particles: int = 100_000) -> list[Row]:
    """Solve the 150-dimensional problem by each move, and the case whose answer is 1 / (d + 1)."""
    covariance = np.loadtxt(data_file("orthant_150_covariance.csv"), delimiter=",", skiprows=1)
    # The mean of the whitened coordinates is this linear function of a draw.
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).mean(axis=0)
    setups: dict[str, dict[str, Any]] = {
        "d=150, no options": {},
        f"d=150, standard, k=10, N={particles // 10}": {
            "num_particles": particles // 10,
            "move": smcjax.moves.resample_move(10),
        },
    }
    contenders = [
        Contender.compiled(
            name, functools.partial(smcjax.orthant_probability, **options), covariance, 1.5
        )
        for name, options in setups.items()
    ]
    interleave(contenders, runs, lambda r: figures(r) | {"white": float(r.mean() @ whitening)})
    rows = [
        accuracy(contender, _LOG_PROBABILITY)
        | {
            "whitened_mean": contender.mean("white"),
            "evaluations": contender.mean("num_evaluations"),
        }
        for contender in contenders
    ]
    halves = (np.eye(_EQUICORRELATED) + 1) / 2
    name = f"d={_EQUICORRELATED}, correlations 1/2"
    easy = Contender.compiled(name, smcjax.orthant_probability, halves)
    interleave([easy], 4 * runs, keep=figures)
    return [*rows, accuracy(easy, -np.log(_EQUICORRELATED + 1))]


def sweeps(runs: int = 5, chains: int = 64) -> list[Row]:
    """Time a Gibbs sweep as the dimension doubles: 4 times the cost is O(d^2), and 8 is O(d^3)."""

    def run(key: jax.Array, factor: jax.Array) -> jax.Array:
        size = len(factor)
        each = jax.vmap(lambda key, x: sweep(key, x, jnp.int32(size), factor, jnp.zeros(size)))
        keys = jax.random.split(key, (10, chains))
        return jax.lax.scan(lambda x, keys: (each(keys, x), None), jnp.ones((chains, size)), keys)[
            0
        ]

    contenders = [
        Contender.compiled(f"d={size}", run, np.linalg.cholesky((np.eye(size) + 1) / 2))
        for size in (150, 300, 600, 1200)
    ]
    interleave(contenders, runs, keep=lambda _: None)
    seconds = [contender.median_seconds for contender in contenders]
    ratios = [None, *(late / early for early, late in itertools.pairwise(seconds))]
    return [
        {"contender": contender.name, "microseconds_a_chain": 1e5 * time / chains, "ratio": ratio}
        for contender, time, ratio in zip(contenders, seconds, ratios, strict=True)
    ]
