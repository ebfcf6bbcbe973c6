"""Shorten the wait for a first answer: programs side by side, and with less optimisation."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax import Array

from smcjax.core.platform import on_cpu
from smcjax.core.pytree import PyTree, cached_by_shape

_AT_ONCE = 2  # each holds hundreds of megabytes
_LESS_OPTIMISED = {"xla_backend_optimization_level": 1}
# These compile in half the time, but do not vectorise every function, or every loop's body.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_FEW_TRANSCENDENTALS = 128  # in one evaluation of a model

Options = tuple[tuple[str, Any], ...]


def quick_options(function: Callable[..., Any], *shapes: PyTree) -> Options:
    """Those options of XLA's that compile sooner, and hardly slow a program that repeats this."""
    if not on_cpu():
        return ()
    wanted = dict(_LESS_OPTIMISED)
    if _known(*_OLD_EMITTERS.items()):
        lowered = jax.jit(function).lower(*shapes)
        count = (lowered.cost_analysis() or {}).get("transcendentals", 0)
        if count <= _FEW_TRANSCENDENTALS and "stablehlo.while" not in lowered.as_text():
            wanted |= _OLD_EMITTERS
    chosen = os.environ.get("XLA_FLAGS", "")
    return tuple(item for item in wanted.items() if item[0] not in chosen and _known(item))


@functools.cache
def with_options(function: Any, options: Options, donated: str | None = None) -> Any:
    """A jitted function, jitted anew if there are options. No traced code may then call it."""
    if not options:
        return function
    return jax.jit(function.__wrapped__, compiler_options=dict(options), donate_argnames=donated)


@functools.cache
def _known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(compiler_options=dict([option]))
    except Exception:  # the type differs between releases
        return False
    return True


def compile_together(first: Any, later: Sequence[Any], plan: PyTree, key: Array) -> None:
    """Prepare the jitted `state = first(plan, key)`, and each `function(plan, state)`.

    Tracing and much of XLA's work on each are serial. Any error is left for the call to raise. All
    tracing stays on this thread, which holds the user's settings and NumPyro's handlers.
    """
    ready = _ready_for((plan, key))
    if ready.issuperset(later) or any(map(_is_placed, jax.tree.leaves((plan, key)))):
        return
    with ThreadPoolExecutor(_AT_ONCE) as pool, contextlib.suppress(Exception):
        opening = first.lower(plan, key)
        pool.submit(opening.compile)
        for function in later:
            pool.submit(function.lower(plan, opening.out_info).compile)
    ready.update(later)


def _is_placed(leaf: Any) -> bool:
    """Such an input would place the state too, whose programs then differ from these."""
    return isinstance(leaf, Array) and leaf.committed


@cached_by_shape
def _ready_for(arguments: PyTree) -> set[Any]:
    return set()
