"""Figure S5 of Dai et al.: a Laplace start as the data grow."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import smcjax
from benchmarks.figures import draw
from benchmarks.harness import Contender, Row, interleave
from benchmarks.problems.real import Logistic
from smcjax import kernels, moves, paths

_SIZES = (100, 300, 1000, 3000, 14_980)


def laplace(runs: int = 10, particles: int = 1024, figures: Path | None = None) -> list[Row]:
    """One step of importance sampling from the start, on random subsets of the EEG data."""
    features, scale = Logistic.load("eeg_eye_state")
    features = np.random.default_rng(0).permutation(features)

    def run(key: jax.Array, model: smcjax.Model) -> jax.Array:
        parts = {"path": paths.tempering(schedule=[1.0]), "move": moves.resample_move(1)}
        parts |= {"kernel": kernels.random_walk(), "start": "laplace"}
        result = smcjax.sample(key, model, particles, refine=False, **parts)
        return jnp.array([result.history.ess[0] / particles, result.log_evidence])

    contenders = [
        Contender.compiled(str(n), run, Logistic(features[:n], scale).model()) for n in _SIZES
    ]
    interleave(contenders, runs)
    shares, evidences = np.moveaxis(np.array([x.outputs for x in contenders], float), -1, 0)
    for name, values, label in (
        ("laplace_ess", shares, "ESS / N"),
        ("laplace_evidence", -evidences / np.array(_SIZES)[:, None], "-log Z / observations"),
    ):
        draw(figures, name, {"Observations": values}, "", label, {"Observations": np.array(_SIZES)})
    return [
        {"observations": size, "ess_share": np.median(ess), "least_ess_share": ess.min()}
        | {"log_z": log_z.mean(), "log_z_sd": log_z.std(ddof=1)}
        for size, ess, log_z in zip(_SIZES, shares, evidences, strict=True)
    ]
