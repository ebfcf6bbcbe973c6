"""Counting Latin squares, as in Dau and Chopin 5.2, and rare events."""

import functools
from typing import Any

import jax
import numpy as np

import smcjax
from benchmarks.harness import Contender, Row, accuracy, figures, interleave
from benchmarks.problems import counting
from smcjax import moves

_CHAINS = 50
_FLOOR_BATCH = 1000


def latin(runs: int = 20, particles: int = 200_000) -> list[Row]:
    """Count squares of orders 5, 7 and 11, and at 11 set the moves side by side at equal cost."""
    adaptive = moves.waste_free(_CHAINS, kappa=5)
    setups: list[tuple[int, str, int, Any]] = [
        (5, "kappa=5", particles // 4, adaptive),
        (7, "kappa=5", particles // 4, adaptive),
        (11, "kappa=5", particles, adaptive),
        (11, "fixed length", particles, moves.waste_free(_CHAINS)),
        *((11, f"standard, k={k}", particles // k, moves.resample_move(k)) for k in (5, 1000)),
    ]
    contenders = [
        Contender.compiled(
            f"order {order}, {name}, N={size}",
            functools.partial(
                counting.count_latin_squares, order=order, num_particles=size, move=move
            ),
        )
        for order, name, size, move in setups
    ]
    fixed = contenders[3]
    evaluations = int(fixed.run(0).num_evaluations)
    floors = [_scores_alone(11, evaluations, batch) for batch in (_CHAINS, _FLOOR_BATCH)]
    interleave(contenders + floors, runs, keep=figures)

    rows = []
    for (order, *_), contender in zip(setups, contenders, strict=True):
        for output in contender.outputs:
            output["log_evidence"] += counting.log_num_squares(order)
        row = accuracy(contender, counting.LOG_LATIN_COUNTS[order])
        rows.append(row | {"evaluations": contender.mean("num_evaluations")})
    for floor in floors:
        ratio = float(np.median(np.divide(fixed.seconds, floor.seconds)))
        rows.append({"contender": floor.name, "seconds": floor.median_seconds, "run_ratio": ratio})
    return rows


def rare(runs: int = 20) -> list[Row]:
    """Find two rare-event probabilities with no option but the path."""
    rows = []
    for name, (model, threshold, truth) in counting.rare_events().items():
        contender = Contender.sampling(name, model, path=smcjax.paths.levels(threshold))
        interleave([contender], runs, keep=figures)
        plain = accuracy(contender, truth, "smc_log_evidence")
        rows += [accuracy(contender, truth), plain | {"contender": f"{name}, before refinement"}]
    return rows


def _scores_alone(order: int, evaluations: int, batch: int) -> Contender:
    """As many evaluations of the score as a run makes, and nothing else."""

    def run(key: jax.Array) -> dict[str, Any]:
        def rescore(_: int, squares: jax.Array) -> jax.Array:
            # Each batch depends on the last, so the compiler cannot lift it out of the loop.
            scores = jax.vmap(counting.latin_score, in_axes=-1)(squares)
            return squares.at[0, 0].set((scores % order).astype(squares.dtype))

        squares = jax.random.randint(key, (order, order, batch), 0, order, "int8")
        return {"squares": jax.lax.fori_loop(0, evaluations // batch, rescore, squares)}

    return Contender.compiled(f"order {order}, score alone, batches of {batch}", run)
