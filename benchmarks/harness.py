"""Time contenders side by side, and report with the versions and hardware."""

import contextlib
import importlib.metadata
import json
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

import smcjax
from benchmarks.data import MissingInput

Row = dict[str, Any]
STARTS = {"default": None, "prior": "prior"}  # what an option `start` may name


@dataclass
class Contender:
    """A job that is ready to run. `run(seed)` returns only when the work is done."""

    name: str
    run: Callable[[int], Any]
    compile_seconds: float
    working_bytes: int | None = None
    copies: int = 1  # how many could run at once, if it uses only one core
    seconds: list[float] = field(default_factory=list)
    outputs: list[Any] = field(default_factory=list)

    @classmethod
    def compiled(cls, name: str, function: Callable[..., Any], *args: Any) -> "Contender":
        """Compile `function(key, *args)` ahead, so that no run includes compilation."""
        jax.jit(jax.random.normal)(jax.random.key(0))  # nobody pays for starting the compiler
        start = time.perf_counter()
        program = jax.jit(function).lower(jax.random.key(0), *args).compile()
        seconds = time.perf_counter() - start
        memory = program.memory_analysis()
        working = memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else None

        def run(seed: int) -> Any:
            return jax.block_until_ready(program(jax.random.key(seed), *args))

        return cls(name, run, seconds, working)

    @classmethod
    def sampling(cls, name: str, model: smcjax.Model, **options: Any) -> "Contender":
        """`smcjax.sample` with these options. The data are arguments, and not compiled in."""
        return cls.compiled(name, lambda key, s: s.run(key), smcjax.Sampler(model, **options))

    @classmethod
    def eager(cls, name: str, function: Callable[..., Any], *args: Any) -> "Contender":
        """Call `function(key, *args)` as it is, once beforehand so that it has compiled."""

        def run(seed: int) -> Any:
            return jax.block_until_ready(function(jax.random.key(seed), *args))

        start = time.perf_counter()
        run(0)
        return cls(name, run, time.perf_counter() - start)

    @property
    def median_seconds(self) -> float:
        return statistics.median(self.seconds)

    def megabytes(self) -> Row:
        """XLA's account of the program's buffers, and the peak of this process so far."""
        return {"working_mb": (self.working_bytes or np.nan) / 1e6, "process_peak_mb": peak_mb()}

    def mean(self, name: str) -> float | None:
        """The mean of one of its figures over the runs."""
        values = [output[name] for output in self.outputs if name in output]
        return statistics.fmean(values) if values else None


def peak_mb() -> float:
    """The most memory that this process has held, compiler included, as Linux counts it."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def required(module: str) -> Any:
    """Import a package that only benchmarks need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingInput(f"{error}; run `make bench-setup`.") from None


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function where nothing has been compiled or allocated yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


@contextlib.contextmanager
def smcjax_from(checkout: Path) -> Iterator[None]:
    """Meanwhile new processes import its package, and still these benchmarks."""
    if not (checkout / "smcjax").is_dir():
        raise MissingInput(f"{checkout} holds no folder smcjax; name the root of a checkout.")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "smcjax").symlink_to(checkout.resolve() / "smcjax")
        sys.path.insert(0, folder)
        try:
            yield
        finally:
            sys.path.remove(folder)


def interleave(
    contenders: list[Contender], runs: int, keep: Callable[[Any], Any] = lambda output: output
) -> None:
    """Run each in turn, `runs` times, so that drift in the machine's speed hits all alike."""
    for seed in range(runs):
        for contender in contenders if seed % 2 == 0 else reversed(contenders):
            start = time.perf_counter()
            output = contender.run(seed)
            contender.seconds.append((time.perf_counter() - start) / contender.copies)
            contender.outputs.append(keep(output))
            del output  # one population at a time
            progress = f"run {seed + 1}/{runs}, {contender.name}: {contender.seconds[-1]:.2f} s"
            print(progress, file=sys.stderr)


def figures(output: Any) -> dict[str, float]:
    """What to keep of a `Result`, or of a peer's answer."""
    names = ("log_evidence", "log_evidence_se", "num_stages", "num_evaluations", "trusted")
    if isinstance(output, smcjax.Result):
        return {name: float(getattr(output, name)) for name in (*names, "smc_log_evidence")}
    return {name: float(output[name]) for name in names if name in output}


def accuracy(contender: Contender, truth: float, name: str = "log_evidence") -> Row:
    """How the estimates of log Z among a contender's `figures` stand to the truth."""
    estimates = np.array([output[name] for output in contender.outputs])
    squared_error = np.mean((estimates - truth) ** 2)
    row = {"contender": contender.name, "truth": truth, "mean": estimates.mean()}
    row |= {"sd": estimates.std(ddof=1), "worst_miss": np.abs(estimates - truth).max()}
    if name == "log_evidence" and "trusted" in contender.outputs[0]:
        errors = np.array([output["log_evidence_se"] for output in contender.outputs])
        row |= {"se": np.sqrt(np.mean(errors**2)), "trusted": contender.mean("trusted")}
        row["worst_in_se"] = np.max(np.abs(estimates - truth) / errors)
    return row | {
        "seconds": contender.median_seconds,
        "efficiency": 1 / (squared_error * contender.median_seconds),
        "compile_seconds": contender.compile_seconds,
    }


def efficiency_ratio(
    ours: Contender, peer: Contender, truth: Any, name: str = "log_evidence", variance: Any = 1.0
) -> Row:
    """Our efficiency for a figure over the peer's, with a 90% interval from resampling the runs."""
    rng = np.random.default_rng(0)

    def costs(contender: Contender) -> np.ndarray:
        squares = np.array([np.mean((x[name] - truth) ** 2 / variance) for x in contender.outputs])
        return squares[resampled(rng, squares.size)].mean(axis=1) * contender.median_seconds

    return ratio_and_interval(costs(peer) / costs(ours))


def resampled(rng: np.random.Generator, runs: int) -> np.ndarray:
    """Rows of indices: first every run once, and then draws with replacement."""
    return np.vstack([np.arange(runs), rng.choice(runs, (2000, runs))])


def ratio_and_interval(ratios: np.ndarray) -> Row:
    """The measured ratio and its 90% interval, from a ratio for each row of `resampled`."""
    low, high = np.quantile(ratios[1:], [0.05, 0.95])
    return {"ratio": float(ratios[0]), "ratio_low": float(low), "ratio_high": float(high)}


def table(rows: list[Row]) -> str:
    """Rows as aligned text."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for first, *cells in lines
    )


def report(benchmark: str, rows: list[Row], json_path: Path | None) -> None:
    """Print a table, then the same figures as JSON with their setting."""
    print(table(rows))
    record = {"benchmark": benchmark, "arguments": sys.argv[1:], **environment(), "rows": rows}
    print(f"\n{json.dumps(record, default=float)}")
    if json_path:
        json_path.parent.mkdir(parents=True, exist_ok=True)
        json_path.write_text(json.dumps(record, indent=2, default=float) + "\n")


def environment() -> dict[str, Any]:
    """Versions and hardware."""
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    names = "jax", "jaxlib", "numpyro", "blackjax", "pyabc", "smcx", "pymc", "dynesty"
    versions = {name: installed.get(name) for name in names}
    return {
        "versions": {"python": platform.python_version(), "smcjax": smcjax.__version__, **versions},
        "hardware": {
            "devices": [device.device_kind for device in jax.devices()],
            "processor": _processor(),
            "cores": os.cpu_count(),
            "bits": 8 * jax.numpy.result_type(float).itemsize,
        },
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.3f}" if abs(value) >= 0.1 else f"{value:.3g}"
    return str(value)
