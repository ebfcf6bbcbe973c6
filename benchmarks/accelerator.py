"""How time grows with particles, chains and dimension, on whatever device is present."""

from pathlib import Path

import jax
import numpy as np

import smcjax
from benchmarks.figures import draw
from benchmarks.harness import Contender, Row, environment, figures, interleave, table
from benchmarks.problems.real import Logistic

_OBSERVATIONS = 256
_STEP = 4  # the factor between the sizes of a sweep


def accelerator(runs: int = 3, sizes: int = 3, folder: Path | None = None) -> list[Row]:
    """Sweep a logistic regression, and write report.md with plots, by default to ./accelerator."""
    folder, factors = folder or Path("accelerator"), [_STEP**power for power in range(sizes)]
    sweeps = {  # each entry is (particles, chains, dimension)
        "particles": [(4096 * factor, 128 * factor, 16) for factor in factors],
        "chains": [(1024 * factors[-1], 32 * factor, 16) for factor in factors],
        "dimension": [(16_384, 512, 4 * factor) for factor in factors],
    }
    rows = [row for name, shapes in sweeps.items() for row in _sweep(name, shapes, runs)]
    for column, label in (("seconds", "seconds"), ("gradients_per_second", "gradients a second")):
        panels, places = (
            {
                name: np.array([r[key or name] for r in rows if r["sweep"] == name])
                for name in sweeps
            }
            for key in (column, None)
        )
        draw(folder, column, panels, "", label, places)
    (folder / "report.md").write_text(
        f"# smcjax on {jax.devices()[0].device_kind}\n\n"
        f"Waste-free SMC with HMC, on a logistic regression with {_OBSERVATIONS} observations. "
        f"Times are medians of {runs} runs on one device, and leave compilation out.\n\n"
        "![Seconds](seconds.png)\n\n![Gradients a second](gradients_per_second.png)\n\n"
        f"```\n{table(rows)}\n\n{environment()}\n```\n"
    )
    return rows


def _sweep(name: str, shapes: list[tuple[int, int, int]], runs: int) -> list[Row]:
    contenders = [
        Contender.sampling(
            f"{particles} particles, {chains} chains, dimension {dimension}",
            Logistic.simulate(_OBSERVATIONS, dimension).model(),
            num_particles=particles,
            move=smcjax.moves.waste_free(chains),
            kernel=smcjax.kernels.hmc(),
            refine=False,
        )
        for particles, chains, dimension in shapes
    ]
    interleave(contenders, runs, keep=figures)
    return [
        {
            "sweep": name,
            **dict(zip(("particles", "chains", "dimension"), shape, strict=True)),
            "seconds": contender.median_seconds,
            "gradients_per_second": round(
                (contender.mean("num_evaluations") or 0) / contender.median_seconds
            ),
            "compile_seconds": contender.compile_seconds,
            "megabytes": (contender.working_bytes or np.nan) / 1e6,
            "log_evidence": contender.mean("log_evidence"),
            "trusted": contender.mean("trusted"),
        }
        for shape, contender in zip(shapes, contenders, strict=True)
    ]
