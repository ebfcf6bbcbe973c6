"""Time contenders side by side, and report with the versions and hardware."""

import importlib.metadata
import json
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax

import smcjax

Row = dict[str, Any]


@dataclass
class Contender:
    """A job that is ready to run. `run(seed)` returns only when the work is done."""

    name: str
    run: Callable[[int], Any]
    compile_seconds: float
    working_bytes: int | None = None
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

    @property
    def median_seconds(self) -> float:
        return statistics.median(self.seconds)


def interleave(
    contenders: list[Contender], runs: int, keep: Callable[[Any], Any] = lambda output: output
) -> None:
    """Run each in turn, `runs` times, so that drift in the machine's speed hits all alike."""
    for seed in range(runs):
        for contender in contenders if seed % 2 == 0 else reversed(contenders):
            start = time.perf_counter()
            output = contender.run(seed)
            contender.seconds.append(time.perf_counter() - start)
            contender.outputs.append(keep(output))
            del output  # one population at a time
            progress = f"run {seed + 1}/{runs}, {contender.name}: {contender.seconds[-1]:.2f} s"
            print(progress, file=sys.stderr)


def report(benchmark: str, rows: list[Row], json_path: Path | None) -> None:
    """Print a table, then the same figures as JSON with their setting."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    table = [columns, *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
    for first, *cells in table:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    record = {"benchmark": benchmark, "arguments": sys.argv[1:], **environment(), "rows": rows}
    print(f"\n{json.dumps(record)}")
    if json_path:
        json_path.parent.mkdir(parents=True, exist_ok=True)
        json_path.write_text(json.dumps(record, indent=2) + "\n")


def environment() -> dict[str, Any]:
    """Versions and hardware."""
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    versions = {name: installed.get(name) for name in ("jax", "jaxlib", "numpyro", "blackjax")}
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
