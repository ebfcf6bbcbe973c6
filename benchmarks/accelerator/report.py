"""Check every kind of sampler on the device at hand, time it as it grows, and write one report."""

import contextlib
import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import smcjax
from benchmarks.accelerator import answers, timing
from benchmarks.accelerator.jobs import JOBS
from benchmarks.harness import Row, environment, table
from smcjax._backend._platform import num_cores

_SMALLEST = {"default": 4, "waste-free": 16_384, "filter": 62_500, "conditional": 256, "abc": 512}
_STEP = 4  # the factor between sizes
# XLA times its candidates for each product, which processes that share a GPU would spoil.
_UNTUNED = "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false"
_WORKERS = min(num_cores(), 16)
_LEGEND = """\
Times are medians of {runs} runs on one device, and leave compilation out. Several programs were
compiled at once, which slows that. All were compiled with XLA_FLAGS="{flags}".

- `ratio` is the worst coordinate's effective draws a second, over those of NumPyro's vectorised
  NUTS with its best number of chains.
- `over_blackjax` is how many times as fast as BlackJAX the run is, if that is installed.
- `over_floor` is the filter's time, over the time to read and write its states and weights once a
  step at the measured {bandwidth:.0f} GB a second."""


def accelerator(
    runs: int = 3, sizes: int = 3, workers: int = _WORKERS, folder: Path | None = None
) -> list[Row]:
    """Check and time every kind of sampler, and write report.md, by default to ./accelerator."""
    path = (folder or Path("accelerator")) / "report.md"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("# smcjax on the device at hand\n")
    tasks = [(x, _SMALLEST[x] * _STEP**power) for x in JOBS for power in range(sizes)]
    flags = os.environ.get("XLA_FLAGS", _UNTUNED)
    with tempfile.TemporaryDirectory() as cache:
        with _pool(workers, cache, flags) as pool:
            names = answers.checks()
            outcomes = pool.map(partial(_caught, answers.checked), names)
            compiling = pool.map(partial(_caught, timing.compiled), *zip(*tasks, strict=True))
            rows = [{"job": x} | own for x, own in zip(names, outcomes, strict=True)]
            _append(path, "Answers", "Each check passes within four standard errors.", table(rows))
            compiled = dict(zip(tasks, compiling, strict=True))
        with _pool(1, cache, flags) as alone:
            bandwidth = alone.submit(timing.bandwidth).result() / 1e9
            _append(path, "Device", "", str(environment()))
            _append(path, "Times", _LEGEND.format(runs=runs, flags=flags, bandwidth=bandwidth), "")
            for name, job in JOBS.items():
                timed = [
                    {"job": name, "size": size}
                    | alone.submit(_caught, timing.timed, name, size, runs).result()
                    | own
                    for (other, size), own in compiled.items()
                    if other == name
                ]
                _append(path, name, str(job.__doc__), table(timed))
                rows += timed
    return rows


@contextlib.contextmanager
def _pool(workers: int, cache: str, flags: str) -> Iterator[ProcessPoolExecutor]:
    """Compiling is most of the work, so processes share it, and the device, before any timing."""
    context = multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, XLA_PYTHON_CLIENT_PREALLOCATE="false", XLA_FLAGS=flags),
        ProcessPoolExecutor(workers, context, smcjax.cache_compilation, (cache,)) as pool,
    ):
        yield pool


def _caught(work: Callable[..., Row], *args: object) -> Row:
    """An error fails its own row, and no other."""
    try:
        return work(*args)
    except Exception as error:
        return {"passes": False, "detail": " ".join(repr(error).split())[:300]}


def _append(path: Path, title: str, words: str, figures: str) -> None:
    """A command that is cut short then leaves what it has found."""
    parts = f"## {title}", words, figures and f"```\n{figures}\n```"
    with path.open("a") as file:
        file.writelines(f"\n{part}\n" for part in parts if part)
