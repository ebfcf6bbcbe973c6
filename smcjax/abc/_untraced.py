"""A summary or a distance that JAX cannot trace, which runs on the host instead."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._backend import PyTree
from .._models import OnHost, call_on_host, with_arrays


def in_numpy(function: Any, *inputs: PyTree) -> Callable[..., Any] | None:
    """The function, if it is marked for the host or fails on traced inputs like these."""
    if isinstance(function, OnHost):
        if function.batched or function.executor is not None:
            raise ValueError(
                "A summary or a distance takes one data set; leave out on_host's options."
            )
        return function.function
    try:
        if callable(function):
            jax.eval_shape(lambda *own: function(*own), *inputs)
    except Exception:  # if it is at fault, it raises again when it is called with NumPy's arrays
        return function
    return None


def called_back(function: Callable[..., object], *inputs: PyTree) -> Callable[..., PyTree]:
    """The function as JAX can trace it, for inputs like these."""
    own = _Guarded(function, *jax.tree.map(np.array, inputs))
    return functools.partial(_call, own)


def with_summary(
    simulate: OnHost, summary: Callable[[object], PyTree], observed: PyTree
) -> tuple[OnHost, PyTree]:
    """A simulator of the summary, whose data never pass through JAX, and the observed summary."""
    own = _Guarded(summary, jax.tree.map(np.array, with_arrays(observed)))
    function = _Summarising(simulate.function, own, simulate.batched)
    return simulate._replace(function=function, returns=None), own.example


class _Guarded:
    """It gives NaN for a failed simulation, which the function might hide or might refuse."""

    def __init__(self, function: Callable[..., object], *observed: PyTree) -> None:
        self._function, self._complete = function, not _holds_nan(observed)
        self.example = jax.tree.map(np.array, with_arrays(function(*observed)))
        if any(x.dtype.kind == "f" for x in jax.tree.leaves(observed)):
            self.example = jax.tree.map(lambda x: x.astype(float), self.example)

    def __call__(self, inputs: tuple[PyTree, ...]) -> PyTree:
        if self._complete and _holds_nan(inputs):
            return jax.tree.map(lambda x: np.full(x.shape, np.nan), self.example)
        return jax.tree.map(np.array, with_arrays(self._function(*inputs)))


class _Summarising:
    """It may be sent to another process."""

    def __init__(self, simulate: Callable[..., object], summary: _Guarded, batched: bool) -> None:
        self._simulate, self._summary, self._batched = simulate, summary, batched
        self.__name__ = getattr(simulate, "__name__", "simulate")

    def __call__(self, rng: np.random.Generator, x: PyTree, *args: Any) -> PyTree:
        data = self._simulate(rng, x, *args)
        if not self._batched:
            return self._summary((with_arrays(data),))
        each = [self._summary((own,)) for own in _data_sets(data, len(jax.tree.leaves(x)[0]))]
        return jax.tree.map(lambda *parts: np.stack(parts), *each)


def _data_sets(data: PyTree, count: int) -> list[PyTree]:
    if isinstance(data, list) and len(data) == count:
        return list(map(with_arrays, data))
    data = with_arrays(data)
    if any(np.shape(x)[:1] != (count,) for x in jax.tree.leaves(data)):
        raise ValueError(
            f"A batched simulator must return its {count} data sets as a list or on a first axis, "
            f"but their shape is {jax.tree.map(np.shape, data)}."
        )
    return [jax.tree.map(operator.itemgetter(row), data) for row in range(count)]


def _holds_nan(data: PyTree) -> bool:
    return any(np.isnan(x).any() for x in jax.tree.leaves(data))


def _call(function: _Guarded, *inputs: PyTree) -> PyTree:
    return call_on_host(function, function.example, inputs, batched=False)
