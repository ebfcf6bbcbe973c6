"""A model's log density in 64 bits, whatever JAX's setting."""

import functools
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend import (
    Program,
    PyTree,
    Signature,
    cached_by_shape,
    chunked_map,
    compile_ahead,
    compiled_call,
    is_eager,
    key_of,
    on_numpy,
    primitives_in,
    to_numpy,
)
from .._core import Point
from ._joint import Joint, free_shapes, layout_of, widest_batch, workload_of
from ._model import Explicit, Model
from ._reduced import whole_of
from ._tracing import traced

NUM_POINTS = 32  # in a call


class WideDensity:
    """It traces the user's functions once more, so it may not be the model that was built."""

    def __init__(self, model: Model, joint: Any) -> None:
        layout, source = layout_of(joint), model._source
        self._batch_size = widest_batch(joint)
        self._example = jax.eval_shape(layout.flatten, free_shapes(joint))
        with jax.enable_x64():
            zeros = jax.tree.map(lambda x: _zeros(x, ()), self._example)
            if whole_of(joint) is not joint:
                source = joint.around(source)
                source = traced((source, layout.unflatten(zeros)), _evaluate)[0]
            program = Program.of(
                lambda point: sum(source.log_densities(layout.unflatten(point))),
                Signature.split((zeros,))[0],
            )
        if not is_eager(program):
            raise TypeError("The model is being traced.")
        self._program = jax.tree.map(to_numpy, program)  # its data may be on a mesh

    def prepare(self) -> None:
        """Let another core compile it."""
        points = jax.tree.map(lambda x: _zeros(x, (NUM_POINTS,)), self._example)
        with jax.enable_x64():
            on_numpy(lambda: compile_ahead(functools.partial(self._call, points)))

    def __call__(self, points: Point) -> np.ndarray:
        """At `NUM_POINTS` points."""
        with jax.enable_x64():
            return np.asarray(on_numpy(self._call, jax.tree.map(_widened, points)))

    def _call(self, points: Point) -> Array:
        return compiled_call(chunked_map, self._program, points, chunk_size=self._batch_size)


_known: weakref.WeakKeyDictionary[Model, dict[Hashable, WideDensity | None]]
_known = weakref.WeakKeyDictionary()


def wide_density(model: Model, joint: Joint) -> WideDensity | None:
    """That of the model's own joint, or of one that is reduced or folded.

    None if 64 bits would change its fixed random numbers, repeat its effects, or break it.
    """
    known, kind = _known.setdefault(model, {}), jax.tree.structure(joint)
    if kind not in known:
        usable = can_repeat_calls(joint) and "random_bits" not in primitives_in(workload_of(joint))
        try:
            known[kind] = WideDensity(model, joint) if usable else None
        except Exception:  # whatever the user's function raises, as for a type that it has fixed
            known[kind] = None
    return known[kind]


@cached_by_shape
def can_repeat_calls(joint: Joint) -> bool:
    """Whether it has no effect and no callback, other than those of a prior on the host."""
    joint = whole_of(joint)
    workload = workload_of(joint)
    if not (count := primitives_in(workload)["pure_callback"]) or not isinstance(joint, Explicit):
        return not count and not workload.effects
    prior = jax.make_jaxpr(Explicit.with_log_prior)(joint, free_shapes(joint))
    return count == primitives_in(prior)["pure_callback"] and not workload.effects


def is_unchanged(model: Model) -> bool:
    """Whether its functions still compute what they did when it was built."""
    try:
        trees = model._joint, traced(model._source, model._make_calls)
    except Exception:  # something that they read is gone
        return False
    (old, before), (new, now) = map(jax.tree.flatten, trees)
    return before == now and key_of(old) == key_of(new)  # type: ignore[operator]


def _evaluate(pair: tuple[Joint, PyTree]) -> None:
    pair[0].log_densities(pair[1])


def _widened(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, float if values.dtype.kind == "f" else None)


def _zeros(like: jax.ShapeDtypeStruct, more: tuple[int, ...]) -> np.ndarray:
    return _widened(np.zeros((*like.shape, *more), like.dtype))
