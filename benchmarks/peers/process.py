"""A peer in a process of its own, which takes one JSON job a line and answers in one line."""

import contextlib
import json
import os
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.data import MissingInput


@contextlib.contextmanager
def worker(python: Path | str, script: str, remedy: str) -> Iterator[Callable[[Any], Any]]:
    """Start a script of this folder, and give a function that sends it a job."""
    command = [python, Path(__file__).with_name(script)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def send(job: Any) -> Any:
            assert process.stdin and process.stdout
            with contextlib.suppress(BrokenPipeError):
                os.write(process.stdin.fileno(), json.dumps(job).encode() + b"\n")
            if answer := process.stdout.readline():
                return json.loads(answer)
            raise MissingInput(f"{script} stopped. {remedy}")

        yield send
