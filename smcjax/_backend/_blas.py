"""Keep the threads of the host's BLAS, which XLA calls for LAPACK, off the cores that a run needs.

After each factorisation they spin for a tenth of a second, which is longer than most stages.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (it loads the library that JAX links)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_limit: Any = None


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the process's, so it comes back when the last of several runs has ended."""
    global _holders, _limit
    with _lock:
        if not _holders:
            _limit = _libraries().limit(limits=1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.restore_original_limits()


@contextlib.contextmanager
def users_blas_threads() -> Iterator[None]:
    """Lift that limit while a function of the user's runs on the host."""
    with _lock:
        if _holders:
            _limit.restore_original_limits()
    try:
        yield
    finally:
        with _lock:
            if _holders:
                _libraries().limit(limits=1)


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
