"""Replace users' functions by their programs, before JAX decides whether to compile again."""

import collections
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from smcjax.core.compiling import Compiled
from smcjax.core.program import Form, Program, settings
from smcjax.core.pytree import PyTree
from smcjax.core.sameness import Fixed
from smcjax.models.bound import Bound, Function, Traced

T = TypeVar("T")
Call = tuple[int, Form]  # which of the functions, and with what

_MAX_REMEMBERED = 1024
# The call that follows those so far, or None after the last. The same code leads to the same calls.
_next: collections.OrderedDict[Hashable, Call | None] = collections.OrderedDict()


def traced(tree: T, rehearse: Callable[[T], Any], name: Hashable = None) -> T:
    """The pytree with each `Bound` traced for the calls that `rehearse(tree)` makes of it.

    Only the first tree of a kind is rehearsed. For later ones the same calls are just traced again.
    A rehearsal that is built afresh each time needs a `name`.
    """
    leaves, structure = jax.tree.flatten(tree, _is_bound)
    bounds = list(filter(_is_bound, leaves))
    if not bounds:
        return tree

    def holding(functions: Any) -> Any:
        rest = iter(functions)
        return jax.tree.unflatten(structure, [next(rest) if _is_bound(x) else x for x in leaves])

    kind = name or rehearse, Form.split(holding(range(len(bounds))))[0], settings()
    calls = _recalled(kind, bounds)
    if calls is None:
        calls = _rehearsed(holding, rehearse, bounds)
        _remember(kind, calls)
    return holding(
        Traced.of(bound, (x for call, x in calls.items() if call[0] == index))
        for index, bound in enumerate(bounds)
    )


def entry_point(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """As `compiled`, for a function whose arguments may hold a `Bound`."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        program = Compiled(function, static)

        @functools.wraps(function)
        def call(*args: PyTree, **options: Any) -> T:
            name = function, *sorted(options.items())
            return program(*traced(args, lambda own: function(*own, **options), name), **options)

        return call

    return decorate


@jax.tree_util.register_static
class _Recorder(Function):
    def __init__(self, index: int, bounds: list[Bound], calls: dict[Call, Program]) -> None:
        self._index, self._bounds, self._calls = index, bounds, calls

    def program(self, form: Form) -> Program:
        if (call := (self._index, form)) not in self._calls:
            self._calls[call] = self._bounds[self._index].program(form)
        return self._calls[call]


def _rehearsed(
    holding: Callable[[Any], T], rehearse: Callable[[T], Any], bounds: list[Bound]
) -> dict[Call, Program]:
    calls: dict[Call, Program] = {}
    lent = list(bounds)
    form, arrays = Form.split(holding(_Recorder(index, lent, calls) for index in range(len(lent))))

    def run(*arrays: Any) -> None:
        rehearse(form.filled(arrays))

    try:
        jax.eval_shape(run, *arrays)
        return dict(calls)
    finally:  # caches keep the recorders, which must not keep the data
        lent.clear()
        calls.clear()


def _recalled(history: Hashable, bounds: list[Bound]) -> dict[Call, Program] | None:
    calls: dict[Call, Program] = {}
    while (call := _next.get(history, False)) is not False:
        _next.move_to_end(history)
        if call is None:
            return calls
        assert isinstance(call, tuple)
        try:
            calls[call] = bounds[call[0]].program(call[1])
        except Exception:  # the rehearsal raises it again, with a note of what was being called
            return None
        history = _after(history, calls[call])
    return None


def _remember(history: Hashable, calls: dict[Call, Program]) -> None:
    for call, program in calls.items():
        _next[history] = call
        history = _after(history, program)
    _next[history] = None
    while len(_next) > _MAX_REMEMBERED:
        _next.popitem(last=False)


def _after(history: Hashable, program: Program) -> Hashable:
    return Fixed(None, (history, program.code, program.outputs))


def _is_bound(node: Any) -> bool:
    return isinstance(node, Bound)
