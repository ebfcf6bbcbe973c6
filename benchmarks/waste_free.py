"""Figures 2 to 4 of Dau and Chopin: waste-free against standard SMC on sonar, at equal cost."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import smcjax
from benchmarks.figures import draw_boxes
from benchmarks.harness import Contender, Row, interleave
from benchmarks.problems.real import logistic
from smcjax import estimators, kernels, moves

_STEPS, _CHAINS = (5, 20, 100, 500, 1000), (50, 100, 200, 400, 800)
_QUANTITIES = {"log_z": "log Z", "mean": "Mean of all coefficients"}
_ESTIMATORS = {
    "Geyer": estimators.geyer(),
    "Tukey-Hanning": estimators.tukey_hanning(),
    "Genealogy, lag 3": estimators.genealogy(3),
}


def equal_cost(runs: int = 20, particles: int = 200_000, figures: Path | None = None) -> list[Row]:
    """Figures 2 and 3: k steps for each of N / k particles, against M chains of N states in all."""
    setups = {f"k={k}": (particles // k, moves.resample_move(k)) for k in _STEPS}
    setups |= {f"M={m}": (particles, moves.waste_free(m)) for m in _CHAINS}
    found = {name: _runs(name, runs, size, move=move) for name, (size, move) in setups.items()}
    panels = {
        title: {name: x[key] for name, x in found.items()} for key, title in _QUANTITIES.items()
    }
    draw_boxes(figures, "waste_free", panels, lines={"log Z": logistic("sonar").log_evidence})
    return [
        {"setting": name}
        | {key: own[key].mean() for key in _QUANTITIES}
        | {f"{key}_sd": own[key].std(ddof=1) for key in _QUANTITIES}
        | {"trusted": own["trusted"].mean(), "evaluations": int(own["evaluations"].mean())}
        for name, own in found.items()
    ]


def variances(runs: int = 20, particles: int = 200_000, figures: Path | None = None) -> list[Row]:
    """Figure 4: each single-run estimate of a variance, over the variance across runs."""
    panels: dict[str, Any] = {title: {} for title in _QUANTITIES.values()}
    for name, estimator in _ESTIMATORS.items():  # the same keys give each the same particles
        own = _runs(name, runs, particles, move=moves.waste_free(50), variance_estimator=estimator)
        for key, title in _QUANTITIES.items():
            panels[title][name] = own[f"{key}_se"] ** 2 / own[key].var(ddof=1)
    draw_boxes(figures, "variances", panels, lines=dict.fromkeys(panels, 1.0))
    return [
        {"quantity": title, "estimator": name, "mean_ratio": x.mean(), "sd_of_ratio": x.std(ddof=1)}
        for title, panel in panels.items()
        for name, x in panel.items()
    ]


def _runs(name: str, runs: int, size: int, **options: Any) -> dict[str, np.ndarray]:
    def run(key: jax.Array, model: smcjax.Model) -> dict[str, jax.Array]:
        result = smcjax.sample(
            key, model, size, kernel=kernels.random_walk(), refine=False, **options
        )
        return {
            "log_z": result.log_evidence,
            "log_z_se": result.log_evidence_se,
            "mean": result.mean(lambda x: x.mean()),
            "mean_se": result.mean_se(lambda x: x.mean()),
            "trusted": result.trusted,
            "evaluations": result.num_evaluations,
        }

    contender = Contender.compiled(name, run, logistic("sonar").model)
    interleave([contender], runs)
    return jax.tree.map(lambda *each: np.array(each, float), *contender.outputs)
