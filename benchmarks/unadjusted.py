"""Unadjusted HMC beside adjusted HMC, for the same number of gradients."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import smcjax
from benchmarks.harness import Contender, Row, accuracy, figures, interleave
from benchmarks.problems import PROBLEMS
from smcjax import kernels, moves

_PROBLEMS = ("skewed_10", "regression_40", "sonar", "funnel_10", "box_3")
_VARIANTS: dict[str, dict[str, Any]] = {
    "adjusted, waste-free": {"kernel": kernels.hmc(), "move": moves.waste_free()},
    "adjusted, resample-move": {"kernel": kernels.hmc(), "move": moves.resample_move()},
    "unadjusted": {"move": moves.unadjusted_hmc()},
    "unadjusted, all iterates": {"move": moves.unadjusted_hmc(keep_iterates=True)},
}
_PILOT_PARTICLES = 2000
_ROUNDING = 100  # of a population, so that it splits into chains


def unadjusted(
    runs: int = 30, gradients: int = 20_000, problems: Sequence[str] = _PROBLEMS
) -> list[Row]:
    """Give each self-tuning move the population that spends about `gradients` in a stage."""
    rows = []
    for name in problems:
        problem = PROBLEMS[name]()
        assert problem.log_evidence is not None
        contenders = [_at_cost(x, problem.model, gradients) for x in _VARIANTS]
        interleave(contenders, runs, keep=figures)
        for contender in contenders:
            row = accuracy(contender, problem.log_evidence)
            error = np.mean([(x["log_evidence"] - row["truth"]) ** 2 for x in contender.outputs])
            cost = contender.mean("num_evaluations")
            rows.append({"problem": name, **row, "gradients": cost, "mse_x_cost": error * cost})
        jax.clear_caches()
    return rows


def _at_cost(variant: str, model: smcjax.Model, gradients: int) -> Contender:
    options: dict[str, Any] = _VARIANTS[variant] | {"refine": False}
    pilot = jax.jit(smcjax.Sampler(model, _PILOT_PARTICLES, **options).run)(jax.random.key(0))
    each = pilot.num_evaluations / int(pilot.num_stages) / _PILOT_PARTICLES
    size = _ROUNDING * max(round(gradients / each / _ROUNDING), 1)
    return Contender.sampling(f"{variant}, N={size}", model, num_particles=size, **options)
