"""Drive `particles`, which needs NumPy 1, in an interpreter of its own."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.data import MissingInput
from benchmarks.harness import Contender
from benchmarks.peers.process import worker
from benchmarks.problems.real import Logistic

_REMEDY = "Run `make bench-setup`, or set SMCJAX_PARTICLES_PYTHON to a Python that has particles."


@contextlib.contextmanager
def contender(
    problem: Logistic, num_particles: int, num_chains: int, batch_size: int | None = None
) -> Iterator[Contender]:
    """Waste-free tempering, or IBIS if given a batch size.

    The worker stays alive, so start-up and Numba's compilation are counted apart.
    """
    start = time.perf_counter()
    with particles_worker("particles_worker.py") as send:

        def ask(seed: int, size: int = num_particles) -> Any:
            job = {name: array.tolist() for name, array in problem._asdict().items()}
            job |= {"seed": seed, "num_particles": size, "num_chains": num_chains}
            return send(job | {"batch_size": batch_size})

        version = ask(0, size=min(num_particles, 20 * num_chains))["version"]
        method = f", IBIS in batches of {batch_size}, M={num_chains}" if batch_size else ""
        yield Contender(f"particles {version}{method}", ask, time.perf_counter() - start)


def particles_worker(script: str) -> contextlib.AbstractContextManager[Any]:
    """Start a script in the interpreter that has `particles`."""
    default = Path(__file__).parents[2] / ".venv-particles" / "bin" / "python"
    python = Path(os.environ.get("SMCJAX_PARTICLES_PYTHON", default))
    if not python.exists():
        raise MissingInput(f"{python} does not exist. {_REMEDY}")
    return worker(python, script, _REMEDY)
