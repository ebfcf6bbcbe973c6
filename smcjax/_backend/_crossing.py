"""The ways between JAX and NumPy: into a run on NumPy, and from there into compiled calls."""

import contextvars
import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from ._arrays import in_jax, in_numpy, with_stand_in
from ._check import is_traced
from ._jaxprs import needs_solitude
from ._platform import device, num_cores, on_cpu
from ._program import full_precision, settings
from ._pytree import PyTree
from ._random import is_key, jax_key, numpy_key
from ._sameness import Static

T = TypeVar("T")
_MAX_PROGRAMS = 128  # a run takes about eight, which are small
_rehearsing = contextvars.ContextVar("rehearsing", default=False)


def is_eager(tree: PyTree) -> bool:
    """Whether a call with these inputs is being carried out, and not traced."""
    # Under `jit`, even a constant is traced on its way to the device.
    return not any(map(is_traced, [jax.device_put(0), *jax.tree.leaves(tree)]))


def can_leave_jax(tree: PyTree) -> bool:
    """Whether it is eager and on a CPU, which holds all the inputs."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return on_cpu() and is_eager(tree) and all(x.devices() == {device()} for x in arrays)


def as_jax_arrays(tree: T) -> T:
    """What `on_numpy` gave, as users get it."""
    return jax.tree.map(
        lambda x: jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x, tree
    )


def on_numpy(function: Callable[..., T], *inputs: PyTree) -> T:
    """`function(*inputs)` within `in_numpy`. Only its keys come back as JAX's."""
    with in_numpy():
        outputs = function(*jax.tree.map(_to_numpy, inputs))
    return jax.tree.map(lambda x: jax_key(x) if is_key(x) else _narrowed(x), outputs)


def _call(function: Callable[..., T], *inputs: PyTree, **static: Hashable) -> T:
    return in_jax(bound(function, list(map(taken_apart, inputs)), static).run)


def bound(
    function: Callable[..., PyTree], inputs: list["Flat"], static: dict[str, Hashable]
) -> "Call":
    """It is compiled if it has not met such inputs before."""
    program = in_jax(_program, function, *(x.form for x in inputs), kind=_kind(), **static)
    if _rehearsing.get():
        program.compile_elsewhere()
        return Call(program, None)
    in_jax(program.compiled)  # on the caller's thread, which holds the user's settings
    return Call(program, [leaf for x in inputs for leaf in x.leaves])


class Call(NamedTuple):
    """A compiled function with its inputs, which any thread may run."""

    program: "_Program"
    leaves: list[PyTree] | None  # None in a rehearsal

    def run(self) -> PyTree:
        """Its outputs, as NumPy's arrays."""
        program = self.program
        if self.leaves is None:
            outputs = [np.zeros(x.shape, x.dtype) for x in program.types]
        else:
            outputs = program.compiled()(*self.leaves)
        convert = _to_numpy if program.gives_keys else np.asarray
        return jax.tree.unflatten(program.outputs, map(convert, outputs))


def _rehearse(work: Callable[[], object]) -> None:
    token = _rehearsing.set(True)
    try:
        work()
    finally:
        _rehearsing.reset(token)


@with_stand_in(_rehearse)
def compile_ahead(work: Callable[[], object]) -> None:
    """On NumPy, let other cores compile the calls that `work` makes, which here give zeros."""


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(num_cores(), "smcjax-compiler")


@with_stand_in(_call)
def compiled_call(function: Callable[..., T], *inputs: PyTree, **static: Hashable) -> T:
    """`function(*inputs, **static)`, on JAX. A local function would be compiled every time."""
    return function(*inputs, **static)


class Flat(NamedTuple):
    """A pytree, taken apart."""

    form: Static  # the structure, and the shape and type of each leaf
    leaves: list[PyTree]


# A model or a target is passed many times in a stage, but goes to the device once.
_placed: weakref.WeakKeyDictionary[object, Flat] = weakref.WeakKeyDictionary()


def taken_apart(tree: PyTree, lasting: bool = True) -> Flat:
    """An input of `bound`."""
    lasting = lasting and dataclasses.is_dataclass(tree)
    if lasting and tree in _placed:
        return _placed[tree]
    leaves, structure = jax.tree.flatten(tree)
    leaves = [x if isinstance(x, jax.Array) else _narrowed(x) for x in leaves]
    form, leaves = _form(structure, leaves), list(map(_plain, leaves))
    if not lasting:
        return Flat(form, leaves)
    placed = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in leaves]
    return _placed.setdefault(tree, Flat(_interned(form), placed))


@functools.lru_cache(_MAX_PROGRAMS)
def _interned(form: Static) -> Static:
    """The first of equal forms, which then compare by identity."""
    return form


def _form(structure: PyTreeDef, leaves: list[PyTree]) -> Static:
    form = structure, tuple((x.shape, x.dtype) for x in leaves)
    return Static(form, form)


def _kind() -> Hashable:
    return settings(), device()


class _Program:
    """A function that has been lowered. The first thread to need it compiles it."""

    def __init__(self, traced: jax.stages.Traced, outputs: PyTreeDef) -> None:
        self._stage: jax.stages.Lowered | jax.stages.Compiled = traced.lower()
        self._lock, self.outputs, self.types = threading.Lock(), outputs, traced.out_info
        self._is_queued = False
        self.gives_keys = any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in self.types)
        self.alone = needs_solitude(traced.jaxpr)  # no two calls of it may run at once

    def compile_elsewhere(self) -> None:
        """Only once, since a second thread would merely wait for the first."""
        if not self._is_queued:
            self._is_queued = True
            _compilers().submit(self.compiled)

    def compiled(self) -> jax.stages.Compiled:
        with self._lock:
            if isinstance(self._stage, jax.stages.Lowered):
                self._stage = self._stage.compile()
            return self._stage


@functools.lru_cache(_MAX_PROGRAMS)
def _program(
    function: Callable[..., PyTree], *forms: Static, kind: Hashable, **static: Hashable
) -> _Program:
    types, found = [pair for form in forms for pair in form.value[1]], []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        rest = (
            jax_key(x) if _is_numpy_key(y[1]) else x for x, y in zip(leaves, types, strict=True)
        )
        inputs = [jax.tree.unflatten(x.value[0], [next(rest) for _ in x.value[1]]) for x in forms]
        with full_precision():
            outputs, structure = jax.tree.flatten(function(*inputs, **static))
        found.append(structure)
        return outputs

    flat.__name__ = function.__name__
    traced = jax.jit(flat).trace(*(_type_of(*x) for x in types))
    return _Program(traced, found[0])


def _type_of(shape: tuple[int, ...], dtype: np.dtype) -> jax.ShapeDtypeStruct:
    if _is_numpy_key(dtype):
        return jax.ShapeDtypeStruct((*shape, *dtype["words"].shape), np.uint32)
    return jax.ShapeDtypeStruct(shape, dtype)


def _is_numpy_key(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.names is not None


def _plain(x: PyTree) -> PyTree:
    return x["words"] if _is_numpy_key(x.dtype) else x


def _narrowed(value: PyTree) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind in "fi" and array.itemsize == 8 and not jax.enable_x64.value:
        return array.astype(f"{array.dtype.kind}4")
    return array


def _to_numpy(x: PyTree) -> np.ndarray:
    return numpy_key(x) if is_key(x) else _narrowed(x)
