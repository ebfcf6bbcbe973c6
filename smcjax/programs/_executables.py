"""Some equations as a program of their own: how far it is optimised, and when it is compiled."""

import contextlib
import dataclasses
import pickle
import weakref
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from ._jaxprs import all_equations, numbers_computed
from ._sameness import Fixed

MODEL_SCOPE = "users_model"  # the `jax.named_scope` of what evaluates it
# To optimise an equation takes a millisecond, and saves a few ns for each number that it computes.
_WORTH_OPTIMISING = 100_000

Options = tuple[tuple[str, Any], ...]


class Executable:
    """A function of arrays, which is compiled ahead or else when it is first needed."""

    def __init__(
        self, function: Callable[..., Any], inputs: Sequence[Any], options: Options, size: int
    ) -> None:
        self.size = size  # in equations
        self._function, self._types, self._options = function, _types(inputs), options
        self._compiled: Future[Any] | None = None

    def prepare(self, pool: Executor) -> Future[Any]:
        """Lower it on this thread, and compile it in the pool."""
        if self._compiled is None or self._compiled.cancelled():
            jitted = jax.jit(self._function, compiler_options=dict(self._options) or None)
            self._compiled = pool.submit(jitted.lower(*self._types).compile)
        return self._compiled

    def ready(self) -> Any:
        """The compiled function, which any thread may call whatever its settings."""
        with ThreadPoolExecutor(1) as pool:  # it starts no thread unless it gets a task
            return self.prepare(pool).result()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None}


_executables: weakref.WeakValueDictionary[Hashable, Executable] = weakref.WeakValueDictionary()


class Compiler(NamedTuple):
    """XLA's options for each kind of equations, and all else that their program depends on."""

    for_model: Options
    for_rest: Options
    for_brief: Options
    num_calls: int  # that a run makes, roughly
    portable: bool  # whether the executables are to be pickled
    settings: Hashable

    def executable(
        self, function: Callable[..., Any], inputs: list[Any], equations: list[Any], key: Hashable
    ) -> Executable:
        """That of a function which evaluates these equations. Equal keys share one."""
        scopes = [str(x.source_info.name_stack) for x in all_equations(equations)]
        brief = self.num_calls * numbers_computed(equations) < _WORTH_OPTIMISING * len(scopes)
        options = self.for_brief if brief else self.for_rest
        if any(MODEL_SCOPE in x for x in scopes):
            options = self.for_model
        own = Fixed(None, (function.__name__, key, options, self.portable, self.settings))
        function = _Portable(function) if self.portable else function
        return _executables.setdefault(own, Executable(function, inputs, options, len(scopes)))


class _Portable:
    """A function that is called through its StableHLO, and can be pickled after the first call.

    Every process then lowers the same program, whose machine code JAX's cache keeps. That code
    cannot be pickled instead, since XLA loses part of it when it has come from the cache.
    """

    __name__ = "piece"

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._exported: Any = None

    def __call__(self, *inputs: Any) -> Any:
        if self._exported is None:
            export = jax.export.export(jax.jit(self._function), platforms=["cpu"])
            with contextlib.suppress(ValueError, NotImplementedError):  # JAX cannot keep every call
                self._exported = _without_derivatives(export(*_types(map(jax.typeof, inputs))))
        return (self._exported.call if self._exported else self._function)(*inputs)

    def __getstate__(self) -> Any:
        if self._exported is None:
            raise pickle.PicklingError("The function has not been exported.")
        return self._exported

    def __setstate__(self, exported: Any) -> None:
        self._exported = exported
        # JAX links LAPACK only when it lowers a call of it, and without that XLA would crash.
        _factorise.lower(np.eye(2, dtype=np.float32))


_factorise = jax.jit(jax.lax.linalg.cholesky)


def _without_derivatives(exported: Any) -> Any:
    """They cannot be pickled, and JAX lowers a call differently if they are there."""
    derivatives = {name: None for name, x in vars(exported).items() if callable(x)}
    return dataclasses.replace(exported, **derivatives)


def _types(arrays: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in arrays]
