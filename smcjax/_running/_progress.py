"""A bar on one line of the standard error stream."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator

import jax

_WIDTH = 20
_PAUSE = 0.1  # seconds between drawings
_LONG = 2.0  # seconds, after which a run shows a bar unasked
_COMPILING = "/jax/core/compile/backend_compile_duration"  # JAX reports it as each begins, too


class Bar:
    """It appears at once if `wanted`, and if that is None, in a long run that is watched."""

    def __init__(self, wanted: bool | None) -> None:
        delay = 0 if wanted else _LONG if wanted is None and _is_watched() else math.inf
        self._due, self._drawn, self._lock = time.monotonic() + delay, 0, threading.Lock()

    @contextlib.contextmanager
    def noting_compilation(self) -> Iterator[None]:
        """Say so at once whenever XLA begins to compile, since that takes seconds. Then close."""

        def listen(event: str, value: float, **details: object) -> None:
            if event == _COMPILING and self._due < math.inf:
                self._write(f"[{'':.<{_WIDTH}}] compiling")
                self._due = 0

        jax.monitoring.register_scalar_listener(listen)
        try:
            yield
        finally:
            jax.monitoring.unregister_scalar_listener(listen)
            self.close()

    def is_due(self, last: bool) -> bool:
        """Whether to draw now. A bar that has appeared shows how the run ended."""
        return time.monotonic() >= self._due or (last and self._drawn > 0)

    def draw(self, share: float, stage: int, figures: dict[str, float]) -> None:
        """Show the share of the way, if it is known, and those figures that are."""
        filled = round(_WIDTH * min(max(share, 0), 1)) if math.isfinite(share) else 0
        cells = [f"{name} {value:.5g}" for name, value in figures.items() if not math.isnan(value)]
        self._write(f"[{'#' * filled:.<{_WIDTH}}] " + ", ".join([f"stage {stage}", *cells]))
        self._due = time.monotonic() + _PAUSE

    def close(self) -> None:
        """End the line, and be ready for another run."""
        if self._drawn:
            print(file=sys.stderr, flush=True)
            self._due, self._drawn = 0, 0

    def _write(self, line: str) -> None:
        with self._lock:  # programs compile side by side
            print(f"\r{line:<{self._drawn}}", end="", file=sys.stderr, flush=True)
            self._drawn = len(line)


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
