"""What a likelihood on the host derives at each point, kept so that no call is made twice."""

import collections
import contextlib
from collections.abc import Callable, Iterator

import jax
import numpy as np

from .._backend import PyTree
from ._watch import own_ticket

_MOST_BYTES = 2**29


class Ledger:
    """Batches of points with their quantities. Once it is full, the oldest go."""

    def __init__(self) -> None:
        self._batches: collections.deque[tuple[PyTree, PyTree]] = collections.deque()
        self._size = 0

    def keep(self, points: PyTree, derived: PyTree) -> None:
        """Both have the points on a first axis."""
        self._batches.append((points, derived))
        self._size += _bytes_in(self._batches[-1])
        while self._size > _MOST_BYTES:
            self._size -= _bytes_in(self._batches.popleft())

    def derived_at(self, points: PyTree, derive: Callable[[PyTree], PyTree]) -> tuple[PyTree, int]:
        """Also the number of distinct points that it lacked, and so has passed to `derive`."""
        names, types = _names(points), [x.dtype for x in jax.tree.leaves(points)]
        wanted = dict(zip(names, range(len(names)), strict=True))
        found: dict[bytes, tuple[list[np.ndarray], int]] = {}
        for own, derived in self._batches:
            rows = (x for x in enumerate(_names(own, types)) if x[1] in wanted)
            found |= {name: (jax.tree.leaves(derived), row) for row, name in rows}
            structure = jax.tree.structure(derived)
        if missing := [name for name in wanted if name not in found]:
            new = derive(jax.tree.map(lambda x: x[[wanted[name] for name in missing]], points))
            leaves, structure = jax.tree.flatten(new)
            found |= {name: (leaves, row) for row, name in enumerate(missing)}
        each = ([leaf[row] for leaf in leaves] for leaves, row in map(found.__getitem__, names))
        return jax.tree.unflatten(structure, map(np.stack, zip(*each, strict=True))), len(missing)


def _bytes_in(tree: PyTree) -> int:
    return sum(x.nbytes for x in jax.tree.leaves(tree))


def _names(points: PyTree, types: list[np.dtype] | None = None) -> list[bytes]:
    """Each point's digits, once it is rounded to these types."""
    leaves = jax.tree.leaves(points)
    pairs = zip(leaves, types or [x.dtype for x in leaves], strict=True)
    rows = [np.ascontiguousarray(x, kind).reshape(len(x), -1).view(np.uint8) for x, kind in pairs]
    return list(map(bytes, np.hstack(rows)))


_ledgers: dict[int, Ledger] = {}


@contextlib.contextmanager
def keeping_derived() -> Iterator[Ledger]:
    """For the calls that carry this thread's ticket."""
    ticket = own_ticket()
    _ledgers[ticket] = ledger = Ledger()
    try:
        yield ledger
    finally:
        del _ledgers[ticket]


def ledger_of(ticket: int) -> Ledger | None:
    """That of the run whose call has this ticket."""
    return _ledgers.get(ticket)
