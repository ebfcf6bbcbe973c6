"""Replace users' functions by their programs: at an entry point, and in the public models."""

import collections
import functools
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import jax
import numpy as np

from .._backend import (
    UNKNOWN,
    Compiled,
    Derivative,
    Program,
    PyTree,
    Signature,
    Static,
    is_traced,
    key_of,
    settings,
    with_derivative,
)
from ._arguments import rounded
from ._bound import Bound, Function, Traced, is_function

T = TypeVar("T")
Call = tuple[int, Signature]  # which of the functions, and with what

_MAX_REMEMBERED = 1024
# The call that follows those so far, or None after the last. The same code leads to the same calls.
_next: collections.OrderedDict[Hashable, Call | None] = collections.OrderedDict()
_RELATIVE, _ABSOLUTE = 1e-3, 1e-4  # by which narrowing the data may move a program's constants


def traced(tree: T, make_calls: Callable[[T], Any], name: Hashable = None) -> T:
    """The pytree with each `Bound` traced for the calls that `make_calls(tree)` makes of it.

    Only the first tree of a kind has that dry run. For later ones the same calls are traced again.
    A dry run that is built afresh each time needs a `name`.
    """
    leaves, structure = jax.tree.flatten(tree, is_function)  # a `Traced` keeps its origin
    bounds = list(filter(_is_bound, leaves))
    if not bounds:
        return tree

    def holding(functions: Any) -> Any:
        rest = iter(functions)
        return jax.tree.unflatten(structure, [next(rest) if _is_bound(x) else x for x in leaves])

    kind = name or make_calls, Signature.split(holding(range(len(bounds))))[0], settings()
    calls = _recalled(kind, bounds)
    if calls is None:
        calls = _recorded(holding, make_calls, bounds)
        _remember(kind, calls)
    return holding(
        Traced.of(bound, (x for call, x in calls.items() if call[0] == index))
        for index, bound in enumerate(bounds)
    )


def entry_point(
    *static: str, derivative: Derivative | None = UNKNOWN
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """As `compiled`, for a function whose arguments may hold a `Bound`.

    JAX differentiates the function itself only if `derivative` is None.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        program = Compiled(function, static)

        @functools.wraps(function)
        def call(*args: PyTree, **options: Any) -> T:
            name = function, *sorted(options.items())
            inputs = traced(args, lambda own: function(*own, **options), name)
            if derivative is None:
                return program(*inputs, **options)
            rule = derivative.with_gradient
            known = derivative._replace(with_gradient=rule and functools.partial(rule, **options))
            return with_derivative(functools.partial(program, **options), inputs, known)

        return call

    return decorate


@jax.tree_util.register_static
class _Recorder(Function):
    def __init__(self, index: int, bounds: list[Bound], calls: dict[Call, Program]) -> None:
        self._index, self._bounds, self._calls = index, bounds, calls

    def program(self, form: Signature) -> Program:
        if (call := (self._index, form)) not in self._calls:
            self._calls[call] = self._bounds[self._index].program(form)
        return self._calls[call]


def _recorded(
    holding: Callable[[object], T], make_calls: Callable[[T], object], bounds: list[Bound]
) -> dict[Call, Program]:
    calls: dict[Call, Program] = {}
    lent = list(bounds)
    form, arrays = Signature.split(
        holding(_Recorder(index, lent, calls) for index in range(len(lent)))
    )

    def run(*arrays: Any) -> None:
        make_calls(form.filled(arrays))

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
        except Exception:  # the dry run raises it again, with a note of what was being called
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
    return Static(None, (history, program.code, program.outputs))


def _is_bound(node: object) -> bool:
    return isinstance(node, Bound)


class Definition:
    """A pytree whose leaves are its data, and whose structure is the program of those data.

    JAX converts leaves before the user's function sees them. If that would change the model, or
    the function cannot take traced data, there are no leaves and the data join the structure.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __getstate__(self) -> dict[str, object]:
        return {"_source": self._source}  # a copy is traced afresh

    @staticmethod
    def _make_calls(source: Any) -> None:
        """Make every call of those functions that tells one model from another."""
        raise NotImplementedError

    @functools.cached_property
    def _source(self) -> Any:
        leaves, identity = vars(self)["_parts"]
        return jax.tree.unflatten(identity.value, leaves)

    @functools.cached_property
    def _by_settings(self) -> dict[Hashable, Any]:
        return {}

    def _traced(self) -> Any:
        """The source with programs for its functions. They are traced once for each precision."""
        if (key := settings()) not in self._by_settings:
            self._by_settings[key] = traced(self._source, self._make_calls)
        return self._by_settings[key]

    def _flatten(self) -> tuple[list[Any], Static]:
        if "_parts" in vars(self):
            return vars(self)["_parts"]
        if (key := (Definition, settings())) not in self._by_settings:
            self._by_settings[key] = self._with_leaves() or self._without_leaves()
        return self._by_settings[key]

    @classmethod
    def _unflatten(cls, identity: Static, leaves: Any) -> Self:
        if isinstance(identity.value, cls):
            return identity.value
        model = object.__new__(cls)
        vars(model).update(_parts=(list(leaves), identity))
        return model

    def _with_leaves(self) -> tuple[list[Any], Static] | None:
        def programs(leaves: list[Any]) -> Any:
            return traced(jax.tree.unflatten(structure, leaves), self._make_calls)

        try:
            leaves, structure = jax.tree.flatten(self._source)
            if not leaves or not _agree(self._traced(), programs(list(map(rounded, leaves)))):
                return None
            program = Program.of(programs, Signature.split((leaves,))[0])
        except Exception:  # whatever the function raises when its data are traced
            return None
        return leaves, Static(structure, (program.code, program.outputs, key_of(program.data)))

    def _without_leaves(self) -> tuple[list[Any], Static]:
        constants, structure = jax.tree.flatten(self._traced())
        return [], Static(self, (structure, key_of(constants)))


def _agree(first: PyTree, second: PyTree) -> bool:
    def close(x: Any, y: Any) -> bool:
        known = isinstance(x, np.ndarray) and not is_traced(y)
        return not known or np.allclose(x, y, _RELATIVE, _ABSOLUTE, equal_nan=True)

    return jax.tree.all(jax.tree.map(close, first, second))
