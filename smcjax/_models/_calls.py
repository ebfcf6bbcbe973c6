"""Call a user's Python at many points: in tasks, on a pool, and under a run's watch.

Everything here runs on the host, with NumPy values whose first axis is of points.
"""

import contextlib
import functools
import hashlib
import time
from collections.abc import Callable, Generator
from typing import Any

import jax
import numpy as np

from .._backend import PyTree
from . import _pools as pools
from ._arguments import with_arrays
from ._ledger import ledger_of
from ._watch import Watch, watch_of

_BATCHED_TASKS = 64  # each seeds a batched simulator, so every pool gives the same draws
_TASK_SECONDS = 0.05  # enough to outweigh sending a task, and little for a worker to wait out
_MIN_TASKS_PER_WORKER = 4
_DERIVED = "With derived=True, the function must return its value and a pytree of numbers."


class Caller:
    """`function([generator,] point, *args)`, whose values are like `example`."""

    def __init__(
        self,
        function: Callable[..., object],
        args: object,
        example: PyTree,
        batched: bool,
        pool: object,
        derives: bool = False,
    ) -> None:
        self._work = functools.partial(_work, function, batched, derives, args, example)
        self._name = getattr(function, "__qualname__", type(function).__name__)
        self._batched, self._pool = batched, pool
        leaves, self._structure = jax.tree.flatten(example)
        self._row = np.dtype([("", x.dtype, x.shape) for x in leaves])
        self._seconds = np.inf  # for one point, in the latest batch

    def __call__(self, inputs: tuple[Any, PyTree], count: int, ticket: int) -> PyTree:
        """The values at so many points. The inputs are their seeds, if any, and the points."""
        watch = watch_of(ticket) or Watch(stops=bool)
        name = self._batch_name(inputs) if watch.memory else b""
        table, row = np.zeros(count, self._row), 0
        while watch.memory and (stored := watch.memory.recall(name, row)):
            part = np.frombuffer(stored, self._row)
            table[row : row + part.size], row = part, row + part.size
        watch.num_calls += row
        fields, first, seconds = self._row.names or (), row, 0.0
        with contextlib.closing(self._parts(inputs, row, count, watch)) as parts:
            while row < count:
                watch.check()
                (values, derived), size, own_seconds = next(parts)
                if derived is not None and (ledger := ledger_of(ticket)):
                    ledger.keep(_take(inputs[1], slice(row, row + size)), derived)
                part = table[row : row + size]
                with np.errstate(over="ignore"):
                    for field, leaf in zip(fields, jax.tree.leaves(values), strict=True):
                        part[field] = leaf
                if watch.memory:
                    watch.memory.keep(name, row, part.tobytes())
                row = row + size
                seconds = seconds + own_seconds
                watch.num_calls = watch.num_calls + size
                self._seconds = max(seconds / (row - first), 1e-9)
        return jax.tree.unflatten(self._structure, [table[field] for field in fields])

    def derived_at(self, points: PyTree) -> PyTree:
        """What the function derives at these points."""
        count = len(jax.tree.leaves(points)[0])
        parts = self._parts((None, points), 0, count, Watch(stops=bool))
        return jax.tree.map(lambda *x: np.concatenate(x), *(found[1] for found, *_ in parts))

    def _parts(
        self, inputs: PyTree, row: int, count: int, watch: Watch
    ) -> Generator[Any, None, None]:
        """What `_work` gives for each task, from this row on."""
        if self._pool is None:
            first = row
            while row < count:  # a task at most doubles the calls whose time is known
                end = count if self._batched else row + self._task_size(row - first)
                yield self._work(_take(inputs, slice(row, row := end)))
            return
        if self._batched:
            begins = [x[0] for x in np.array_split(np.arange(count), min(count, _BATCHED_TASKS))]
        else:
            most = count // (_MIN_TASKS_PER_WORKER * pools.num_workers(self._pool))
            begins = list(range(row, count, self._task_size(most)))
        ranges = (slice(*x) for x in zip(begins, [*begins[1:], count], strict=True) if x[0] >= row)
        tasks = [_take(inputs, rows) for rows in ranges]
        yield from pools.answers(self._pool, self._work, tasks, watch.check)

    def _task_size(self, most: int) -> int:
        return max(1, int(min(_TASK_SECONDS / self._seconds, most)))

    def _batch_name(self, inputs: PyTree) -> bytes:
        divided = self._batched and self._pool is not None
        digest = hashlib.sha256(f"{self._name}{self._row}{divided}".encode())
        for leaf in jax.tree.leaves(inputs):
            digest.update(leaf.tobytes())
        return digest.digest()


def _work(
    function: Callable[..., Any],
    batched: bool,
    derives: bool,
    args: Any,
    example: PyTree,
    task: tuple[Any, Any],
) -> tuple[PyTree, int, float]:
    """Some points' values with anything derived, their number, and the seconds.

    It may run in another process.
    """
    (words, values), began = task, time.perf_counter()
    count = len(jax.tree.leaves(values)[0])

    def call(words: Any, value: PyTree, leading: tuple[int, ...]) -> PyTree:
        noise = () if words is None else (np.random.default_rng(words.ravel()),)
        try:
            answer = function(*noise, value, *args)
            answer, derived = _parted(answer, leading) if derives else (answer, None)
            return _conformed(answer, example, leading), derived
        except Exception as error:
            error.add_note(f"smcjax called {getattr(function, '__name__', function)} at {value}.")
            raise

    if batched:
        found = call(words, values, (count,))
    else:
        each = [call(_take(words, row), _take(values, row), ()) for row in range(count)]
        try:
            found = jax.tree.map(lambda *rows: np.stack(rows), *each)
        except ValueError as error:
            raise ValueError(f"{_DERIVED} It must have the same shapes at every point.") from error
    return found, count, time.perf_counter() - began


def _parted(answer: Any, leading: tuple[int, ...]) -> tuple[PyTree, PyTree]:
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise ValueError(f"{_DERIVED} It returned a {type(answer).__name__}, and no such pair.")
    derived = jax.tree.map(np.array, with_arrays(answer[1]))
    for x in jax.tree.leaves(derived):
        if x.dtype.kind not in "biuf" or x.shape[: len(leading)] != leading:
            raise ValueError(
                f"{_DERIVED} That holds {x.dtype} of shape {x.shape}. In a batch, every array "
                "needs a first axis of the points."
            )
    return answer[0], derived


def _conformed(answer: PyTree, example: PyTree, leading: tuple[int, ...]) -> PyTree:
    def conformed(like: np.ndarray, part: object) -> np.ndarray:
        if isinstance(part, tuple) and len(part) == 2 and (*leading, *like.shape)[:1] != (2,):
            raise ValueError(
                "The function given to on_host returned a pair. If its second part is derived "
                "quantities, pass derived=True."
            )
        array, shape = np.array(part), (*leading, *like.shape)  # a copy, if it is a buffer
        if array.shape != shape or array.dtype.kind not in "biuf":
            raise ValueError(
                f"The function given to on_host returned {array.dtype} of shape {array.shape}, "
                f"not numbers of shape {shape}. Check it, and on_host's returns and batched."
            )
        if like.dtype.kind != "f" and array.dtype.kind == "f" and np.any(array % 1 != 0):
            raise ValueError(
                "The function given to on_host returned fractions or NaN, where the observed data "
                "or returns hold integers. Make those real."
            )
        return array

    return jax.tree.map(conformed, example, answer)


def _take(tree: PyTree, rows: object) -> PyTree:
    return jax.tree.map(lambda x: x[rows], tree)
