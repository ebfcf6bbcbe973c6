"""Keep the threads of the host's BLAS, which XLA calls for LAPACK, off the cores that a run needs.

After each factorisation they spin for a tenth of a second, which is longer than most stages.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  (it loads the library that JAX links)
from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_holders = 0
_users: list[int] = []  # each library's own number of threads


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the process's, so it comes back when the last of several runs has ended."""
    global _holders, _users
    with _lock:
        if not _holders:
            _users = [library.num_threads for library in _libraries()]
            _allow([1] * len(_users))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _allow(_users)


@contextlib.contextmanager
def users_blas_threads() -> Iterator[None]:
    """Lift that limit while a function of the user's runs on the host."""
    with _lock:
        if _holders:
            _allow(_users)
    try:
        yield
    finally:
        with _lock:
            if _holders:
                _allow([1] * len(_users))


def _allow(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        # From threadpoolctl 3.8 on, the first thread to set a limit is the only one that may.
        release = getattr(library, "clear_controlling_thread", bool)
        release()
        library.set_num_threads(count)
        release()


@functools.cache
def _libraries() -> list[LibController]:
    """Those with one pool for the process. A thread's own limit could not be lifted by another."""
    found = ThreadpoolController().select(internal_api="openblas").lib_controllers
    return [library for library in found if library.threading_layer != "openmp"]
