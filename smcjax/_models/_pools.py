"""Spread tasks over anything that has `map`, and get their answers in order as they come."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from multiprocessing.pool import Pool
from typing import Any

_TASKS_PER_WORKER = 8  # in one `map` that blocks, at whose end the workers wait for the slowest
_USUAL_WORKERS = 16  # of a pool that does not say
_POLL_SECONDS = 0.1


def checked_pool(executor: object) -> Any:
    """The pool itself, or the executor of a Dask client, whose own `map` returns futures."""
    if executor is not None and not callable(getattr(executor, "map", None)):
        raise TypeError(
            "executor must have a method map(function, tasks), as the pools of concurrent.futures "
            f"and multiprocessing do, but is {executor!r}."
        )
    return executor.get_executor() if hasattr(executor, "get_executor") else executor


def num_workers(pool: object) -> int:
    """What the pool says under any of the usual names. It decides only how work is divided."""
    sizes = (getattr(pool, x, None) for x in ("num_workers", "_max_workers", "_processes", "size"))
    return next((x for x in sizes if isinstance(x, int) and x > 0), _USUAL_WORKERS)


def answers(
    pool: Any, work: Callable[[Any], Any], tasks: Sequence[Any], check: Callable[[], None]
) -> Iterator[object]:
    """`map(work, tasks)`. Closing it drops the tasks that have not begun, and `check` may raise."""
    if isinstance(pool, Executor):
        yield from pool.map(work, tasks)
        return
    size = _TASKS_PER_WORKER * num_workers(pool)
    for begin in range(0, len(tasks), size):
        some = tasks[begin : begin + size]
        yield from (
            _polled(pool, work, some, check) if isinstance(pool, Pool) else pool.map(work, some)
        )


def _polled(
    pool: Any, work: Callable[[Any], Any], tasks: Sequence[Any], check: Callable[[], None]
) -> Iterator[object]:
    """A pool of `multiprocessing` would wait for ever for an answer that cannot come.

    It has no public sign of a worker's death, so this reads the list of its workers.
    """
    workers, pending, left = set(pool._pool), pool.imap(work, tasks), len(tasks)
    while left:
        try:
            answer = pending.next(_POLL_SECONDS)
        except multiprocessing.TimeoutError:
            check()
            workers.update(pool._pool)
            _check_alive(pool, workers)
        else:
            left -= 1
            yield answer


def _check_alive(pool: Any, workers: set[Any]) -> None:
    harmless = (None,) if pool._maxtasksperchild is None else (None, 0)
    if codes := [x.exitcode for x in workers if x.exitcode not in harmless]:
        raise ChildProcessError(f"A worker of the pool died, with exit code {codes[0]}.")
    if not pool._result_handler.is_alive():
        raise ChildProcessError(
            "The pool cannot read its workers' answers, as when one raises an exception that does "
            "not unpickle. Run without the pool to see that exception."
        )
