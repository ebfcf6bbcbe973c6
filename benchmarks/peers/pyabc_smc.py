"""Drive pyABC, in a process of its own."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.harness import Contender
from benchmarks.peers.process import worker
from benchmarks.problems import simulators

# The most efficient of the quantiles 0.1, 0.25 and 0.5, on one core and on two.
_SETTINGS = {"quantile": 0.25, "cores": 2}


@contextlib.contextmanager
def contender(
    problem: str, observed: np.ndarray, epsilon: float, num_particles: int
) -> Iterator[Contender]:
    """pyABC's ABC-SMC. Its start-up stands for compilation."""
    job: dict[str, Any] = {"problem": problem, "observed": observed.tolist(), **_SETTINGS}
    job |= {"ranks": simulators.OCTILE_RANKS.tolist(), "size": simulators.G_AND_K_SIZE}
    start = time.perf_counter()
    with worker(sys.executable, "pyabc_worker.py", "Run `make bench-setup`.") as send:

        def asking(**options: Any) -> Callable[[int], Any]:
            return lambda seed: send(job | options | {"seed": seed})

        version = asking(epsilon=1e9, num_particles=20)(0)["version"]
        ask = asking(epsilon=epsilon, num_particles=num_particles)
        yield Contender(f"pyABC {version}", ask, time.perf_counter() - start)
