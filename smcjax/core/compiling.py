"""Compile programs side by side, since tracing and much of XLA's work on each are serial."""

import contextlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax import Array

from smcjax.core.pytree import PyTree, cached_by_shape

_AT_ONCE = 2  # each holds hundreds of megabytes


def compile_together(first: Any, later: Sequence[Any], plan: PyTree, key: Array) -> None:
    """Prepare the jitted `state = first(plan, key)`, and each `function(plan, state)`.

    Any error is left for the call to raise. All tracing stays on this thread, which holds the
    user's settings and NumPyro's handlers.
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
