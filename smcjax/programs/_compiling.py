"""Compile programs: soon, side by side, and without keeping more than a process can hold."""

import contextlib
import functools
import gc
import inspect
import os
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
from jax import Array

from ..backend import PyTree, device, on_cpu, on_mesh
from . import _kept as kept
from ._executables import Compiler, Options
from ._pieces import Pieces
from ._program import full_precision, settings

_AT_ONCE = 2  # each holds hundreds of megabytes
_OPTIMISATION = "xla_backend_optimization_level"
# These compile in half the time, but do not vectorise every function, or every loop's body.
_OLD_EMITTERS = "xla_cpu_use_fusion_emitters", False
_FEW_TRANSCENDENTALS = 128  # in one evaluation of a model

MAX_PROGRAMS = 96  # an eager run of a sampler takes four
_programs: dict[Hashable, Any] = {}  # from the one that was used longest ago
_ready: weakref.WeakSet[Any] = weakref.WeakSet()
_lock = threading.Lock()


class Compiled:
    """A function under `jax.jit`, of which only the programs that were used last are kept.

    Each program holds hundreds of memory maps, and a process may have only so many.
    """

    def __init__(
        self, function: Callable[..., Any], static: tuple[str, ...] = (), donated: str | None = None
    ) -> None:
        self._function, self._static, self._donated = function, static, donated
        functools.update_wrapper(self, function)

    def suited_to(self, *args: PyTree, options: Options = (), **static: Any) -> Any:
        """The jitted function for such arguments. No traced code may call one that has options."""
        names: dict[str, Any] = {"static_argnames": self._static, "donate_argnames": self._donated}
        jit = functools.partial(jax.jit, compiler_options=dict(options) or None, **names)
        return self._program(jit, args, options, *sorted(static.items()))

    def in_pieces(self, *args: PyTree, options: Options = (), num_calls: int = 1) -> Any:
        """The function as `Pieces`, for so many calls. No traced code may call it."""
        cut = functools.partial(_Cut, options=options, num_calls=num_calls)
        return self._program(cut, args, options, num_calls)

    def __call__(self, *args: PyTree, **static: Any) -> Any:
        return self.suited_to(*args, **static)(*args, **static)

    def _program(self, build: Callable[..., Any], args: PyTree, *choices: Hashable) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple(getattr(x, "shape", ()) for x in leaves)
        key = self, structure, shapes, settings(), *choices
        with _lock:
            program = _programs[key] = _programs.pop(key, None) or build(self._anew())
            if len(_programs) > MAX_PROGRAMS:
                _programs.pop(next(iter(_programs))).clear_cache()
        return program

    def _anew(self) -> Callable[..., Any]:
        """A function of its own for each program, since JAX's caches last as long as that does."""

        @functools.wraps(self._function)
        def function(*args: PyTree, **static: Any) -> Any:
            with full_precision(), on_mesh(_mesh_of(args)):
                return self._function(*args, **static)

        return function


class _Cut:
    """A function that runs as `Pieces`. It takes only arrays that are not placed on a device."""

    def __init__(self, function: Callable[..., Any], options: Options, num_calls: int) -> None:
        self._function, self._options, self._num_calls = function, options, num_calls
        self._known: dict[Hashable, tuple[Pieces, PyTree, Path | None]] = {}

    def prepare(self, pool: Executor, *args: PyTree) -> PyTree:
        """Begin to compile for such arguments, and give the shapes of the outputs."""
        pieces, shapes, file = self._pieces(*args)
        pieces.prepare(pool)
        if file and not pieces.closes_over_tracers:
            kept.save(file, (pieces, shapes))
        return shapes

    def __call__(self, *args: PyTree) -> Any:
        pieces, shapes, _ = self._pieces(*args)
        if pieces.closes_over_tracers:
            return jax.jit(self._function)(*args)
        return jax.tree.unflatten(jax.tree.structure(shapes), pieces(*jax.tree.leaves(args)))

    def _pieces(self, *args: PyTree) -> tuple[Pieces, PyTree, Path | None]:
        """Also the shapes of their outputs, and any file in which they have yet to be kept."""
        leaves, structure = jax.tree.flatten(args)
        types = [(x.shape, str(x.dtype), x.weak_type) for x in map(jax.typeof, leaves)]
        if (key := (structure, device(), *types)) in self._known:
            return self._known[key]
        options = self._options, plain_options(), plain_options(level=0), self._num_calls
        inputs = structure, types, options, str(settings()), device().id
        file = kept.file_for(inspect.unwrap(self._function), *inputs)
        if found := file and kept.load(file):
            self._known[key] = found[0], found[1], None
        else:
            program, shapes = jax.make_jaxpr(self._function, return_shape=True)(*args)
            compiler = Compiler(*options, file is not None, (settings(), device()))
            self._known[key] = Pieces(program, compiler), shapes, file
        return self._known[key]

    def clear_cache(self) -> None:
        self._known.clear()


def compiled(*static: str, donated: str | None = None) -> Callable[[Callable[..., Any]], Compiled]:
    """Make a function `Compiled`. Its static arguments must be passed by name."""
    return functools.partial(Compiled, static=static, donated=donated)


def _mesh_of(args: tuple[PyTree, ...]) -> Any:
    return getattr(getattr(args[0], "shards", None), "mesh", None)


def quick_options(function: Callable[..., Any], *shapes: PyTree) -> Options:
    """Those options of XLA's that compile sooner, and hardly slow a program that repeats this."""
    options = plain_options()
    if _OLD_EMITTERS in options:
        lowered = jax.jit(function).lower(*shapes)
        count = (lowered.cost_analysis() or {}).get("transcendentals", 0)
        if count > _FEW_TRANSCENDENTALS or "stablehlo.while" in lowered.as_text():
            return tuple(item for item in options if item != _OLD_EMITTERS)
    return options


def plain_options(level: int = 1) -> Options:
    """All that compile sooner, for a program that runs no costly code of the user's.

    Level 0 halves the time again, and triples that of the run.
    """
    chosen, wanted = os.environ.get("XLA_FLAGS", ""), ((_OPTIMISATION, level), _OLD_EMITTERS)
    return tuple(item for item in wanted if on_cpu() and item[0] not in chosen and _known(item))


@functools.cache
def _known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(compiler_options=dict([option]))
    except Exception:  # the type differs between releases
        return False
    return True


@contextlib.contextmanager
def compiling_ahead(
    first: Any, later: Sequence[Any], plan: PyTree, key: Array
) -> Iterator[list[Any]]:
    """`state = first(plan, key)` and each `function(plan, state)`, as they compile side by side.

    A call waits only for its own program. Any error is left for it to raise. All tracing stays on
    this thread, which holds the user's settings.
    """
    jitted, waits = [first, *later], dict[Any, Future[Any]]()

    def prepare(function: Any, *args: PyTree) -> PyTree:
        if isinstance(function, _Cut):
            return function.prepare(pool, *args)
        lowered = function.lower(*args)
        waits[function] = pool.submit(lowered.compile)
        return lowered.out_info

    pool = ThreadPoolExecutor(_AT_ONCE)
    try:
        if not _ready.issuperset(jitted) and not is_placed((plan, key)):
            with contextlib.suppress(Exception), _without_collection():
                state = prepare(first, plan, key)
                for function in later:
                    prepare(function, plan, state)
            _ready.update(jitted)
        yield [functools.partial(_after, waits[x], x) if x in waits else x for x in jitted]
    except BaseException:  # such as Ctrl-C, which should not wait for every piece
        pool.shutdown(cancel_futures=True)
        _ready.difference_update(jitted)
        raise
    pool.shutdown()


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects that last, and Python's search for cycles takes a fifth of it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _after(compiling: Future[Any], function: Any, *args: PyTree) -> Any:
    compiling.exception()
    return function(*args)


def is_placed(tree: PyTree) -> bool:
    """Whether a leaf is held to a device, as a state that is made from it would be too."""
    return any(isinstance(x, Array) and x.committed for x in jax.tree.leaves(tree))
