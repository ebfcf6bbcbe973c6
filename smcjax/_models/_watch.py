"""How an eager run hears of its calls of the model while a stage is still making them."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol


class Stopped(Exception):
    """The watch gave up a stage. It is the only way out of a compiled program."""


class Memory(Protocol):
    """The values that earlier calls gave, by the name of their batch and their first row in it."""

    def recall(self, name: bytes, row: int) -> bytes | None: ...

    def keep(self, name: bytes, row: int, values: bytes) -> None: ...


@dataclass
class Watch:
    """It can stop a stage between two batches of calls, and it may remember their values."""

    stops: Callable[[], bool]
    memory: Memory | None = None
    num_calls: int = 0  # in the present stage

    def check(self) -> None:
        """Give up the stage, if the run is to stop."""
        if self.stops():
            raise Stopped

    def before_calls(self, count: int) -> None:
        """Check, and count so many. Any thread may call it."""
        self.check()
        with _counting:
            self.num_calls += count


# XLA may make a call from a thread of its own, so each call carries the ticket of its run's thread.
NO_TICKET = 1
_watches: dict[int, Watch] = {}
_counting = threading.Lock()


def own_ticket() -> int:
    """That of this thread."""
    return NO_TICKET + threading.get_native_id() % 2**30


@contextlib.contextmanager
def watching(watch: Watch) -> Iterator[None]:
    """Watch one stage."""
    ticket, logger = own_ticket(), logging.getLogger("jax._src.callback")

    def is_failure(record: logging.LogRecord) -> bool:
        return not record.exc_info or not isinstance(record.exc_info[1].__context__, Stopped)  # type: ignore[union-attr]

    _watches[ticket], watch.num_calls = watch, 0
    logger.addFilter(is_failure)
    try:
        yield
    finally:
        logger.removeFilter(is_failure)
        del _watches[ticket]


def watch_of(ticket: int) -> Watch | None:
    """That of the run whose call has this ticket, if it is being watched."""
    return _watches.get(ticket)
