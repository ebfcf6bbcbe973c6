"""Give a checkpoint's path to one run at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from .._backend import Shards, hosts
from ._archive import FileError


@contextlib.contextmanager
def sole_writer(checkpoint: str | None, shards: Shards) -> Iterator[None]:
    """Refuse a path that another run holds. The system frees it if that run is killed."""
    with contextlib.ExitStack() as held:
        taken = False
        if checkpoint is not None and hosts.leads(shards):
            path = Path(checkpoint).resolve()
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(filelock.FileLock(f"{path}.lock", blocking=False))
            except filelock.Timeout:
                taken = True
            else:
                held.callback(_remove, Path(f"{path}.lock"))
        if checkpoint is not None and hosts.anywhere(shards, taken)[0]:
            raise FileError(
                f"Another run is using the checkpoint {checkpoint}. Wait for it to end, or give "
                "this run a path of its own."
            )
        yield


def _remove(lock: Path) -> None:
    """While it is still held. filelock does not count a lock on a file that has been removed."""
    with contextlib.suppress(OSError):
        lock.unlink()
