"""Compile programs: soon, side by side, and without keeping more than a process can hold."""

import contextlib
import functools
import os
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax import Array

from ..backend import PyTree, on_cpu, on_mesh
from ._program import full_precision, settings

_AT_ONCE = 2  # each holds hundreds of megabytes
_LESS_OPTIMISED = "xla_backend_optimization_level", 1
# These compile in half the time, but do not vectorise every function, or every loop's body.
_OLD_EMITTERS = "xla_cpu_use_fusion_emitters", False
_FEW_TRANSCENDENTALS = 128  # in one evaluation of a model

Options = tuple[tuple[str, Any], ...]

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
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple(getattr(x, "shape", ()) for x in leaves)
        key = self, structure, shapes, options, settings(), *sorted(static.items())
        with _lock:
            jitted = _programs.pop(key, None) or self._jitted(options)
            _programs[key] = jitted
            if len(_programs) > MAX_PROGRAMS:
                _programs.pop(next(iter(_programs))).clear_cache()
        return jitted

    def __call__(self, *args: PyTree, **static: Any) -> Any:
        return self.suited_to(*args, **static)(*args, **static)

    def _jitted(self, options: Options) -> Any:
        @functools.wraps(self._function)
        def function(*args: PyTree, **static: Any) -> Any:  # JAX's caches last as long as it does
            with full_precision(), on_mesh(_mesh_of(args)):
                return self._function(*args, **static)

        names: dict[str, Any] = {"static_argnames": self._static, "donate_argnames": self._donated}
        return jax.jit(function, compiler_options=dict(options) or None, **names)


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


def plain_options() -> Options:
    """All that compile sooner, for a program that runs no costly code of the user's."""
    chosen, wanted = os.environ.get("XLA_FLAGS", ""), (_LESS_OPTIMISED, _OLD_EMITTERS)
    return tuple(item for item in wanted if on_cpu() and item[0] not in chosen and _known(item))


@functools.cache
def _known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(compiler_options=dict([option]))
    except Exception:  # the type differs between releases
        return False
    return True


def compile_together(
    first: Compiled, later: Sequence[Compiled], plan: PyTree, key: Array, options: Options
) -> list[Any]:
    """The jitted `state = first(plan, key)`, and each `function(plan, state)`, ready to run.

    Tracing and much of XLA's work on each are serial. Any error is left for the call to raise. All
    tracing stays on this thread, which holds the user's settings.
    """
    initial, *others = jitted = [x.suited_to(plan, key, options=options) for x in (first, *later)]
    if not _ready.issuperset(jitted) and not any(map(_is_placed, jax.tree.leaves((plan, key)))):
        with ThreadPoolExecutor(_AT_ONCE) as pool, contextlib.suppress(Exception):
            lowered = initial.lower(plan, key)
            pool.submit(lowered.compile)
            for function in others:
                pool.submit(function.lower(plan, lowered.out_info).compile)
        _ready.update(jitted)
    return jitted


def _is_placed(leaf: Any) -> bool:
    """Such an input would place the state too, whose programs then differ from these."""
    return isinstance(leaf, Array) and leaf.committed
