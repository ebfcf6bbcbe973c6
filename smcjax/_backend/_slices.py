"""Share a batch among the cores, for code that runs on NumPy.

It is cut into slices whose width the caller fixes from shapes alone, so that no result depends on
the number of cores.
"""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from ._arrays import in_jax, with_stand_in
from ._crossing import Call, bound, taken_apart
from ._platform import num_cores
from ._pytree import PyTree

T = TypeVar("T")


def _call_in_slices(
    function: Callable[..., tuple[PyTree, PyTree]],
    batch: PyTree,
    *shared: PyTree,
    width: int,
    at_once: int,
    axis: int = -1,
    before: Callable[[int], None] = lambda _: None,
    **static: Hashable,
) -> tuple[PyTree, PyTree]:
    parts, size = list(map(taken_apart, shared)), jax.tree.leaves(batch)[0].shape[-1]

    def call_at(begin: int) -> Call:
        own = (
            batch if size <= width else jax.tree.map(lambda x: x[..., begin : begin + width], batch)
        )
        return bound(function, [*parts, taken_apart(own, lasting=False)], static)

    def run(begin: int, call: Call) -> tuple[PyTree, PyTree]:
        before(min(width, size - begin))
        return call.run()

    calls = {begin: call_at(begin) for begin in range(0, size, width)}
    most = 1 if calls[0].program.alone else at_once // width
    tasks: list[Callable[[], PyTree]] = [functools.partial(run, *x) for x in calls.items()]
    blocks, rest = zip(*_shared(tasks, most), strict=True)
    joined = jax.tree.map(lambda *x: np.concatenate(x, axis), *blocks) if blocks[1:] else blocks[0]
    return joined, None if rest[0] is None else jax.tree.map(lambda *x: np.array(x), *rest)


def _shared(calls: list[Callable[[], T]], most: int) -> list[T]:
    """Their answers, from this thread and from at most so many in all."""
    count, wide = min(num_cores(), len(calls), most), jax.enable_x64.value
    if count < 2:
        return [in_jax(call) for call in calls]

    def share(index: int) -> list[T]:
        with jax.enable_x64(wide):  # each thread has its own setting
            return [
                x() for x in calls[index * len(calls) // count : (index + 1) * len(calls) // count]
            ]

    others = _pool().map(share, range(1, count))
    return [*in_jax(share, 0), *(x for answers in others for x in answers)]


@with_stand_in(_call_in_slices)
def in_slices(
    function: Callable[..., tuple[PyTree, PyTree]],
    batch: PyTree,
    *shared: PyTree,
    width: int,
    at_once: int,
    axis: int = -1,
    before: Callable[[int], None] = lambda _: None,
    **static: Hashable,
) -> tuple[PyTree, PyTree]:
    """`compiled_call(function, *shared, columns)` for slices of a batch, on all the cores.

    As for `Shards.each`, the function returns a pair: blocks, which are joined along `axis`, and
    anything else, which is stacked. No more than `at_once` columns are worked on at a time.
    On NumPy `before` is told the width of each slice, and may give up the rest by raising.
    """
    blocks, rest = function(*shared, batch, **static)
    return blocks, jax.tree.map(lambda x: x[None], rest)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(num_cores(), "smcjax")
