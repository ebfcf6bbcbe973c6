"""Decide whether a function may reuse the program compiled for an earlier one.

JAX goes by identity. That recompiles for a lambda built afresh, and keeps a stale program when
a global that the function reads has changed. A fingerprint goes by the code and the values it
reads instead.
"""

import dis
import functools
import hashlib
import types
from typing import Any

import jax
import numpy as np

_VALUES = (types.NoneType, bool, int, float, complex, str, bytes, np.generic)
_UNCHANGING = (types.ModuleType, type, jax.Array)
_DEPTH = 3  # of nested dictionaries and lists, which may hold themselves


class Constant:
    """A value fixed at compile time, compared by the fingerprint it had when it was wrapped."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._fingerprint = _fingerprint(value, owners=())
        self._contents = _fingerprint(value, owners=(), depth=_DEPTH)

    @property
    def unchanged(self) -> bool:
        """Whether it still reads the same values, those in dictionaries and lists included.

        Equality does not look into those, or a model that logs its calls would compile every time.
        """
        return _fingerprint(self.value, owners=(), depth=_DEPTH) == self._contents

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __repr__(self) -> str:
        return repr(self.value)


class _Identity:
    """Compares by identity, and keeps the object alive so that no other takes its address."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _fingerprint(value: Any, owners: tuple[Any, ...], depth: int = 0) -> object:
    """`owners` are the functions through which the value was reached, outermost first."""
    if isinstance(value, _VALUES):
        return type(value), repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.dtype, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, tuple):
        return type(value), *(_fingerprint(item, owners, depth) for item in value)
    if depth and isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else value
        return _fingerprint(tuple(items), owners, depth - 1)
    if isinstance(value, functools.partial):
        return _fingerprint((value.func, value.args, tuple(value.keywords.items())), owners, depth)
    if isinstance(value, types.MethodType):
        return _fingerprint((value.__func__, value.__self__), owners, depth)
    if isinstance(value, types.FunctionType):
        if value in owners:
            return owners.index(value)
        if owners and value.__globals__ is not owners[0].__globals__:
            return _Identity(value)  # a library's function
        return value.__code__, _fingerprint(_values_read(value), (*owners, value), depth)
    if isinstance(value, _UNCHANGING):
        return _Identity(value)
    # The object may have changed within, so as in JAX a new function means a new program.
    return _Identity(value), _Identity(owners[0] if owners else None)


def _values_read(function: types.FunctionType) -> tuple[Any, ...]:
    code = function.__code__
    read, written = _outer_names(code)
    scope = {name: function.__globals__.get(name) for name in read}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            scope[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            scope[name] = None
    # A name that the function itself assigns, such as a counter, is not one of its inputs.
    inputs = tuple(scope[name] for name in sorted(scope.keys() - written))
    return inputs, function.__defaults__, tuple((function.__kwdefaults__ or {}).items())


@functools.lru_cache(maxsize=256)
def _outer_names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that code reads, and the global or enclosing names that it assigns."""
    steps = list(dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read |= _outer_names(inner)[0]
    return frozenset(read), frozenset(written)
