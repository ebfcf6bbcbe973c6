"""A user's function with its arguments: as Python, and as the programs that a run takes from it."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import jax

from .._backend import (
    Program,
    PyTree,
    Seen,
    Signature,
    call_with_key,
    check,
    fixed,
    is_data,
    pytree,
    settings,
)
from ._arguments import check_args, kept, traced_with, with_arrays

# `use(function, *inputs)` calls the function, and gives a pytree of arrays.
Use = Callable[..., PyTree]


class Function:
    """`function(*inputs, *args, **kwargs)`, waiting for the inputs."""

    def program(self, form: Signature) -> Program:
        """That of a use and its inputs, which together have this form."""
        raise NotImplementedError

    def apply(self, use: Use, *inputs: PyTree, part: str | None = None) -> PyTree:
        """`use(function, *inputs)`, or one entry of it. The use must be a module's function."""
        return self.program(Signature.split((use, *inputs))[0])(use, *inputs, part=part)

    def only(self, use: Use) -> "Function":
        """The same for one use, without the data of the others."""
        return self

    def __call__(self, *inputs: PyTree) -> PyTree:
        return self.apply(plain_call, *inputs)


@jax.tree_util.register_pytree_node_class
class Bound(Function):
    """The Python. As a pytree, its leaves are the arrays and floats among the arguments."""

    def __init__(
        self, function: Callable[..., object], args: Sequence[object], kwargs: dict[str, object]
    ) -> None:
        self.function, self.args, self.kwargs = function, args, kwargs
        self._flat: tuple[list[Any], Signature] | None = None

    @classmethod
    def of(cls, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Self:
        """Bind a copy of the arguments."""
        return cls(function, *kept((args, kwargs)))

    def program(self, form: Signature) -> Program:
        def trace(arguments: Callable[[], Any], seen: Seen) -> Program:
            def call(*inputs: Any) -> Any:
                args, kwargs = arguments()
                return self.function(*inputs, *args, **kwargs)

            return Program.of(lambda use, *inputs: use(call, *inputs), form, seen)

        return traced_with(trace, (self.args, self.kwargs))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.function, self.args, self.kwargs)

    def parts(self) -> tuple[Any, ...]:
        """The function and its arguments, with tables and lists of numbers as arrays."""
        return self.function, *with_arrays((self.args, self.kwargs))

    def tree_flatten(self) -> tuple[list[object], Signature]:
        if self._flat is None:
            leaves, structure = jax.tree.flatten(self.parts())
            kinds = tuple(None if is_data(x) else fixed(x) for x in leaves)
            self._flat = list(filter(is_data, leaves)), Signature(structure, kinds)  # type: ignore[arg-type]
        return self._flat

    @classmethod
    def tree_unflatten(cls, form: Signature, leaves: Any) -> Self:
        node = cls(*form.filled(leaves))
        node._flat = list(leaves), form
        return node


@jax.tree_util.register_pytree_node_class
class Remembering(Bound):
    """It is traced once for each kind of call, as under `jax.jit`, and not again for each run."""

    @functools.cached_property
    def _programs(self) -> dict[Hashable, Program]:
        return {}

    def program(self, form: Signature) -> Program:
        if (key := (form, settings())) not in self._programs:
            self._programs[key] = super().program(form)
        return self._programs[key]


@pytree
class Traced(Function):
    """The programs. JAX's caches compare their code, and take their constants as data."""

    programs: tuple[Program, ...]

    def program(self, form: Signature) -> Program:
        exact = (x for x in self.programs if x.inputs == form)
        alike = (x for x in self.programs if x.inputs.outline == form.outline)
        if (found := next(exact, None) or next(alike, None)) is None:
            raise TypeError(f"The model was not traced for inputs of the shapes {form.types}.")
        return found

    def only(self, use: Use) -> Function:
        own = tuple(x for x in self.programs if x.inputs.leaves[0].value is use)  # type: ignore[union-attr]
        return replace(self, programs=own)

    @functools.cached_property
    def origin(self) -> Bound | None:
        """What it was traced from, until it passes through a transformation."""
        return None

    @classmethod
    def of(cls, origin: Bound, programs: Iterable[Program]) -> Self:
        """Hold programs that were traced from this function."""
        node = cls(tuple(programs))
        vars(node).update(origin=origin)
        return node

    def __reduce__(self) -> tuple[object, ...]:
        if self.origin is None:
            raise TypeError("A traced model cannot be pickled; pickle the smcjax.Model instead.")
        return _traced_again, (self.origin, [program.inputs for program in self.programs])

    def __deepcopy__(self, memo: object) -> Self:
        return self


def _traced_again(origin: Bound, forms: list[Signature]) -> Traced:
    return Traced.of(origin, map(origin.program, forms))


def bind(name: str, function: Any, args: Any) -> Bound:
    """Check a user's function, and bind its `args`."""
    check.function(name, function)
    check_args(args)
    return Bound.of(function, *args)


def plain_call(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """The use of a function that gives arrays."""
    return function(*inputs)


def random_call(function: Callable[..., PyTree], key: jax.Array, *inputs: PyTree) -> PyTree:
    """The use of one that takes a key first, and draws much from it."""
    return call_with_key(function, key, *inputs)


def is_function(node: object) -> bool:
    """Whether a node of a pytree is a user's function, in any of its forms."""
    return isinstance(node, Function)
