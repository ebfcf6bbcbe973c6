"""The command line: each benchmark is a function, and its keyword arguments are the options."""

import argparse
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks import (
    accelerator,
    after_the_fit,
    applied,
    costly,
    counting,
    defaults,
    devices,
    discrete,
    effective,
    epidemic,
    factors,
    filtering,
    first_answers,
    gauntlet,
    gradients,
    growth,
    headline,
    laplace,
    likelihood_free,
    orthants,
    precise_filters,
    repeats,
    replicas,
    rivals,
    sbibm,
    sonar,
    streaming,
    unadjusted,
    unbiased,
    volatility,
    waiting,
    waste_free,
)
from benchmarks.data import MissingInput
from benchmarks.harness import STARTS, Row, report

BENCHMARKS: dict[str, Callable[..., list[Row]]] = {
    "headline": headline.headline,
    "quick": headline.quick,
    "speed": sonar.speed,
    "evidence": sonar.evidence,
    "equal-cost": waste_free.equal_cost,
    "variances": waste_free.variances,
    "laplace": laplace.laplace,
    "scaling": sonar.scaling,
    "efficiency": sonar.efficiency,
    "rivals": rivals.rivals,
    "first-answer": first_answers.first_answer,
    "waiting": waiting.waiting,
    "heavy": waiting.heavy_answers,
    "effective": effective.effective,
    "vectorised": effective.vectorised,
    "first-call": rivals.first_call,
    "repeat": repeats.repeat,
    "nuts": rivals.nuts,
    "applied": applied.applied,
    "unlisted": applied.unlisted,
    "discrete": discrete.discrete,
    "gauntlet": gauntlet.gauntlet,
    "leave-out": after_the_fit.leave_out,
    "counties": after_the_fit.counties,
    "abc-compare": after_the_fit.simulators,
    "warm": after_the_fit.warm,
    "growth": growth.growth,
    "factors": factors.factors,
    "alone": factors.alone,
    "defaults": defaults.defaults,
    "choices": defaults.choices,
    "latin": counting.latin,
    "rare": counting.rare,
    "orthant": orthants.orthant,
    "sweeps": orthants.sweeps,
    "streaming": streaming.streaming,
    "paths": streaming.three_paths,
    "dimensions": unbiased.dimensions,
    "orderings": unbiased.orderings,
    "batch": unbiased.batch,
    "unadjusted": unadjusted.unadjusted,
    "abc-normal": likelihood_free.normal,
    "abc-bivariate": likelihood_free.bivariate,
    "abc-chains": likelihood_free.autocorrelations,
    "abc-pyabc": likelihood_free.pyabc,
    "abc-memory": likelihood_free.memory,
    "c2st": sbibm.c2st,
    "calls": costly.calls,
    "own-time": costly.own_time,
    "workers": costly.workers,
    "filter": filtering.filter_speed,
    "hard-filters": precise_filters.hard_filters,
    "noisy-region": precise_filters.noisy_region,
    "measles": precise_filters.measles,
    "cholera": precise_filters.cholera,
    "counts": epidemic.counts,
    "gradients": gradients.gradients,
    "sweep": filtering.sweep_speed,
    "linearity": filtering.linearity,
    "volatility": volatility.volatility,
    "kalman": replicas.kalman,
    "few-particles": replicas.few_particles,
    "many-replicas": replicas.many_replicas,
    "long-series": replicas.long_series,
    "poisson": replicas.poisson,
    "signs": replicas.signs,
    "lorenz": replicas.lorenz,
    "sharded": devices.sharded,
    "exchange": devices.exchange,
    "eeg-memory": devices.memory,
    "accelerator": accelerator.accelerator,
    "gpu-check": accelerator.gpu_check,
}


def parser() -> argparse.ArgumentParser:
    """A command for each benchmark."""
    whole = argparse.ArgumentParser(prog="python -m benchmarks")
    commands = whole.add_subparsers(dest="benchmark", required=True)
    for name, benchmark in BENCHMARKS.items():
        command = commands.add_parser(name, help=benchmark.__doc__, description=benchmark.__doc__)
        command.add_argument("--json", type=Path, help="also write the JSON to this file")
        for option in inspect.signature(benchmark).parameters.values():
            flag, default = f"--{option.name}", option.default
            if isinstance(default, tuple):
                command.add_argument(flag, default=default, nargs="*", choices=default)
            elif option.name == "start":
                command.add_argument(flag, default=default, choices=STARTS)
            elif option.name == "seed":
                command.add_argument(flag, default=default, type=int, help=f"default {default}")
            elif default is None:
                command.add_argument(flag, type=Path, help="a folder")
            else:
                command.add_argument(flag, default=default, type=_count, help=f"default {default}")
    return whole


def main(arguments: Sequence[str] | None = None) -> None:
    options = vars(parser().parse_args(arguments))
    name, json_path = options.pop("benchmark"), options.pop("json")
    try:
        rows = BENCHMARKS[name](**options)
    except MissingInput as error:
        sys.exit(str(error))
    report(name, rows, json_path)
    if failed := [row["job"] for row in rows if row.get("passes") is False]:
        sys.exit(f"These did not pass: {'; '.join(failed)}.")


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 2:
        raise argparse.ArgumentTypeError("must be a whole number, at least 2")
    return int(text)


if __name__ == "__main__":
    main()
