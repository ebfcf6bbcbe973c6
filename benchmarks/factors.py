"""Table 2 of South et al.: the evidence of factor analysis models, by kernel and by recycling."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

import smcjax
from benchmarks.harness import Contender, Row, interleave
from benchmarks.problems.real import factor_analysis
from smcjax import densities, estimators, kernels, moves

FACTORS = ("1", "2", "3")
_CANDIDATES_PER_PARTICLE = 200  # DeMix costs candidates x stages, and early ones have no weight
_ALONE: dict[str, dict[str, Any]] = {
    "copula": {"kernel": kernels.copula()},
    "independent": {"kernel": kernels.independent(densities.mixture())},
    "random_walk": {"kernel": kernels.random_walk()},
    "mala": {"kernel": kernels.mala()},
    "hmc": {"kernel": kernels.hmc()},
    "waste_free": {"move": moves.waste_free()},
    "resample_move": {"move": moves.resample_move()},
    "unadjusted_langevin": {"move": moves.unadjusted_langevin()},
    "unadjusted_hmc": {"move": moves.unadjusted_hmc()},
}


def factors(runs: int = 20, particles: int = 5000, models: Sequence[str] = FACTORS) -> list[Row]:
    """Compare kernels and recycling estimators by MSE x evaluations, as South et al. do."""
    return [row for count in models for row in _table(int(count), runs, particles)]


def alone(
    runs: int = 5, models: Sequence[str] = FACTORS, parts: Sequence[str] = tuple(_ALONE)
) -> list[Row]:
    """The error of log Z when one kernel or one move is named, and nothing else."""
    return [_alone(part, int(count), runs) for part in parts for count in models]


def _alone(part: str, num_factors: int, runs: int) -> Row:
    problem = factor_analysis(num_factors)

    def run(key: jax.Array, model: smcjax.Model) -> tuple[jax.Array, ...]:
        result = smcjax.sample(key, model, **_ALONE[part])
        return result.log_evidence, result.log_evidence_se, result.trusted

    contender = Contender.compiled(part, run, problem.model)
    interleave([contender], runs)
    estimates, claimed, trusted = np.array(contender.outputs, float).T
    errors = estimates - problem.log_evidence
    return {
        "part": part,
        "factors": num_factors,
        "bias": errors.mean(),
        "sd": errors.std(ddof=1),
        "standard_error": claimed.mean(),
        "trusted": trusted.mean(),
        "seconds": contender.median_seconds,
    }


def _table(num_factors: int, runs: int, num_particles: int) -> list[Row]:
    problem = factor_analysis(num_factors)
    dimension = 6 * (num_factors + 1) - num_factors * (num_factors - 1) // 2

    def contender(name: str, kernel: object, max_candidates: int) -> Contender:
        recycle = estimators.recycling(
            max_particles=30 * num_particles, max_candidates=max_candidates
        )
        move = moves.resample_move(resampling="multinomial")

        def run(key: jax.Array, model: smcjax.Model) -> dict[str, jax.Array]:
            options = {"move": move, "kernel": kernel, "recycle": recycle, "refine": False}
            result = smcjax.sample(key, model, num_particles, **options)
            recycled = {name: answer.log_evidence for name, answer in result.recycled.items()}
            return {"smc": result.log_evidence, "evaluations": result.num_evaluations} | recycled

        return Contender.compiled(name, run, problem.model)

    capacity = _CANDIDATES_PER_PARTICLE * num_particles
    contenders = [
        contender("random walk", kernels.random_walk(step_size=2.38 / dimension**0.5), 0),
        contender("copula", kernels.copula(), capacity),
    ]
    if num_factors == 3:  # where the paper finds that its proposal misses the tails
        wide = kernels.copula(16, degrees_of_freedom=12, defensive=0.2)
        contenders.append(contender("wide copula", wide, capacity))
    interleave(contenders, runs, keep=jax.device_get)
    rows: list[Row] = []
    for each in contenders:
        evaluations = np.mean([output["evaluations"] for output in each.outputs])
        for name in ("smc", "cis_pp", "demix_pp", "cis_ip", "demix_ip"):
            if name in each.outputs[0]:
                estimates = np.array([output[name] for output in each.outputs], np.float64)
                errors = estimates - np.asarray(problem.log_evidence)
                rows.append(
                    {
                        "kernel": each.name,
                        "factors": num_factors,
                        "estimator": name,
                        "mean_log_evidence": estimates.mean(),
                        "log_mean_evidence": logsumexp(estimates) - np.log(runs),
                        "bias": errors.mean(),
                        "rmse": np.sqrt(np.mean(errors**2)),
                        "evaluations": int(evaluations),
                        "seconds": each.median_seconds,
                    }
                )
    costs = [row["rmse"] ** 2 * row["evaluations"] for row in rows]
    return [row | {"efficiency": costs[0] / cost} for row, cost in zip(rows, costs, strict=True)]
