"""Ctrl-C, put off until the run can stop without loss."""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator, Set
from typing import Any


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. `result` holds the last finished stage."""

    result: Any

    def __init__(self, result: Any) -> None:
        super().__init__(
            f"Stopped after {result.num_stages} stages. They are in this exception's result: at a "
            "prompt, sys.last_value.result."
        )
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return type(self), (self.result,)


@contextlib.contextmanager
def deferred_interrupt(within_stages: bool) -> Iterator[Callable[[], bool]]:
    """Note the first Ctrl-C, and let a second raise. A program's own handler is left alone.

    Any other signal that has been given the handler of Ctrl-C counts as one.
    """
    pressed, default = threading.Event(), signal.default_int_handler
    in_main = threading.current_thread() is threading.main_thread()
    numbers = {x for x in signal.valid_signals() if in_main and signal.getsignal(x) is default}
    if not numbers:
        yield pressed.is_set
        return

    def note(number: int, frame: object) -> None:
        pressed.set()
        signal.signal(number, default)

    for number in numbers:
        signal.signal(number, note)
    try:
        plain = contextlib.nullcontext(pressed.is_set)
        with _early(pressed, numbers) if within_stages else plain as heard:
            yield heard
    finally:
        for number in numbers:
            signal.signal(number, default)


@contextlib.contextmanager
def _early(pressed: threading.Event, wanted: Set[int]) -> Iterator[Callable[[], bool]]:
    """Python runs no handler while it waits for a stage, but it does write each signal's number."""
    reader, writer = socket.socketpair()
    reader.setblocking(False)
    writer.setblocking(False)

    def heard() -> bool:
        with contextlib.suppress(OSError):  # there is nothing to read
            numbers = reader.recv(256)
            if not wanted.isdisjoint(numbers):
                pressed.set()
            if earlier >= 0:  # an event loop's
                os.write(earlier, numbers)
        return pressed.is_set()

    with reader, writer:
        earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            yield heard
        finally:
            signal.set_wakeup_fd(earlier)
            heard()
