"""A run's progress bar, on the standard error stream."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator
from datetime import timedelta

import jax
from tqdm import tqdm

_FORMAT = "[{bar:20}] {desc}"
_AGES = 1e9  # seconds
_LONG = 2.0  # seconds, after which a run shows a bar unasked
_COMPILING = "/jax/core/compile/backend_compile_duration"  # JAX reports it as each begins, too


class Bar:
    """It appears at once if `wanted`, and if that is None, in a long run that is watched."""

    def __init__(self, wanted: bool | None) -> None:
        delay = 0 if wanted else _LONG if wanted is None and _is_watched() else math.inf
        self._due = time.monotonic() + delay
        self._line: tqdm | None = None
        self._first: tuple[float, float] | None = None  # a time after compiling, and the spending
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def noting_compilation(self) -> Iterator[None]:
        """Say so at once whenever XLA begins to compile, since that takes seconds. Then close."""

        def listen(event: str, value: float, **details: object) -> None:
            if event == _COMPILING and self._due < math.inf:
                self._shown("compiling").set_description_str("compiling")

        jax.monitoring.register_scalar_listener(listen)
        try:
            yield
        finally:
            jax.monitoring.unregister_scalar_listener(listen)
            self.close()

    def seconds_for(self, spent: float, evaluations: float) -> float:
        """What so many more would take, at the pace since it was first told what had been spent."""
        began, before = self._first = self._first or (time.monotonic(), spent)
        known = spent > before and evaluations > 0
        return evaluations * (time.monotonic() - began) / (spent - before) if known else math.nan

    def draw(self, share: float, stage: str, figures: dict[str, float], seconds: float) -> None:
        """Show the share of the way and the seconds left, and those figures that are known."""
        if self._line is None and time.monotonic() < self._due:
            return
        cells = [f"{name} {value:.5g}" for name, value in figures.items() if not math.isnan(value)]
        left = [f"about {timedelta(seconds=math.ceil(seconds))} left"] if seconds < _AGES else []
        line = self._shown(text := ", ".join([stage, *cells, *left]))
        line.desc, line.n = text, min(max(share, 0), 1) if math.isfinite(share) else 0
        line.update(0)

    def close(self) -> None:
        """End the line, and be ready for another run."""
        if self._line is not None:
            self._line.close()
        self._line = self._first = None

    def _shown(self, text: str) -> tqdm:
        with self._lock:  # several threads may begin to compile at once
            if self._line is None:
                self._line = tqdm(desc=text, total=1, bar_format=_FORMAT, ascii=".#", miniters=0)
            return self._line


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
