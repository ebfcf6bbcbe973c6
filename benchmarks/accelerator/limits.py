"""Hold each sampler's program for an H100 to limits, with no card at hand."""

import sys
from collections.abc import Sequence
from typing import NamedTuple
from unittest import mock

import jax

from benchmarks.accelerator import h100
from benchmarks.accelerator.jobs import JOBS
from benchmarks.accelerator.trips import Marked
from benchmarks.harness import Row


class _Typical(NamedTuple):
    size: int
    most_waits: int


_TYPICAL = {
    "default": _Typical(17, 1000),
    "waste-free": _Typical(32_768, 100),
    "filter": _Typical(65_536, 10),
    "conditional": _Typical(1024, 10),
    "abc": _Typical(2048, 1500),
}


def gpu_check(jobs: Sequence[str] = tuple(JOBS)) -> list[Row]:
    """Compile each kind of sampler for an H100, and count its kernels and the host's waits."""
    return [_checked(name, *_TYPICAL[name]) for name in jobs]


def as_on_a_gpu(name: str, size: int) -> Marked:
    """A job with the forms that a GPU would get, and the fewest chains."""
    with (
        mock.patch("jax.default_backend", lambda: "gpu"),
        mock.patch("smcjax.phases._ladder._MOST_WIDENINGS", 0),  # which a CPU can run
    ):
        function, *args = JOBS[name](size)
        return Marked(function, jax.random.key(0), *args)


def _checked(name: str, size: int, most_waits: int) -> Row:
    print(f"Compiling {name}", file=sys.stderr)
    marked = as_on_a_gpu(name, size)
    program = h100.compiled(marked)
    text, memory = program.as_text(), program.memory_analysis()
    assert text and memory
    account = h100.account(text, marked.trips())
    (hot, _), waits = account.launches.most_common(1)[0], round(account.waits.total())
    return {
        "job": name,
        "size": size,
        "hot_loop_kernels": account.kernels[hot],
        "hot_loop_turns": round(account.runs[hot]),
        "launches": round(account.launches.total()),
        "temporaries_mb": memory.temp_size_in_bytes / 1e6,
        "waits": waits,
        "most_waits": most_waits,
        "passes": waits <= most_waits,
    }
