"""Likelihoods and simulators that JAX cannot trace, called on the host a batch at a time."""

import contextlib
import dataclasses
import functools
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import PyTree, check
from ..programs import Identity
from ._arguments import check_args, with_arrays
from ._bound import Bound

USE_ON_HOST = "Write it with jax.numpy and jax.random, or wrap it in smcjax.on_host."
_NUM_TASKS = 64  # into which an executor gets a batch; fixed, since each seeds a batched simulator
_raised: dict[str, BaseException] = {}  # the latest, by the text that stands for it inside XLA


class OnHost(NamedTuple):
    """A function for the host, with how to call it."""

    function: Callable[..., Any]
    batched: bool
    executor: Executor | None
    returns: PyTree

    def __call__(self, *inputs: Any) -> None:
        raise TypeError(
            "on_host is for the log_likelihood of smcjax.Model, or the simulate of "
            "smcjax.abc.Model, and cannot be called elsewhere."
        )


def on_host(
    function: Callable[..., Any],
    *,
    batched: bool = False,
    executor: Executor | None = None,
    returns: PyTree = None,
) -> OnHost:
    """Mark a log-likelihood or a simulator as ordinary Python, which JAX is not to trace.

    It gets NumPy values in 64 bits, and never a point that the prior excludes. A simulator gets a
    `numpy.random.Generator` in place of its key. It must not call JAX.

    Args:
        function: `log_likelihood(x, *args)` or `simulate(rng, x, *args)`.
        batched: Whether it takes many particles, and returns their values, on a first axis.
        executor: A `concurrent.futures` executor over which to spread each batch. A pool of
            processes must start them by "spawn" or "forkserver". It changes a batched simulator's
            draws, and not their law.
        returns: An example of one particle's value. By default a scalar, or for a simulator, the
            observed data.

    Example:
        >>> import math, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), smcjax.on_host(lambda x: -math.cosh(x)))
    """
    check.function("function", function)
    if not isinstance(executor, Executor | None):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    return OnHost(function, check.flag("batched", batched), executor, with_arrays(returns))


def bind_on_host(host: OnHost, returns: PyTree, args: Sequence[Any]) -> Bound:
    """A traceable `function(key, x, wanted)`, whose key may be None. The data stay on the host."""
    if host.returns is None:
        host = host._replace(returns=jax.tree.map(_blank, returns))
    check_args(args)
    return Bound.of(_call, host=host, args=_Untouched(tuple(args)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Untouched:
    """No pytree, so that tables and lists arrive as they were given."""

    args: tuple[Any, ...]


@contextlib.contextmanager
def users_errors() -> Iterator[None]:
    """Raise a host function's own exception, in place of XLA's account of it."""
    try:
        yield
    except Exception as error:
        own = next((x for text, x in list(_raised.items()) if text in str(error)), None)
        if own is None:
            raise
        _raised.clear()
        raise own from own.__cause__


def _call(
    key: Array | None, value: PyTree, wanted: Any = True, *, host: OnHost, args: _Untouched
) -> PyTree:
    shapes = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, host.returns))
    words = None if key is None else jax.random.key_data(key)
    run, halves = _Callback(host, args.args, shapes), jax.eval_shape(_in_halves, shapes)
    # Halves are integers, so without the value itself JAX would take the gradient to be zero.
    inputs = words, _in_halves(value), wanted, value
    outputs = jax.pure_callback(run, halves, *inputs, vmap_method="broadcast_all")
    return jax.tree.map(lambda like, x: _joined(x, like.dtype), shapes, outputs)


def _in_halves(tree: PyTree) -> PyTree:
    """XLA's threads do not see `with jax.enable_x64()`, and would narrow anything of 64 bits."""

    def halved(x: Array) -> Any:
        return jax.lax.bitcast_convert_type(x, jnp.uint32) if x.dtype.itemsize == 8 else x

    return jax.tree.map(halved, tree)


def _joined(halves: Array, dtype: Any) -> Array:
    return jax.lax.bitcast_convert_type(halves, dtype) if dtype.itemsize == 8 else halves


class _Callback:
    """Those of one function and the same objects are equal, so their programs are shared.

    That is never stale, since the function reads whatever it reads when the program runs.
    """

    def __init__(self, host: OnHost, args: tuple[Any, ...], shapes: PyTree) -> None:
        own = tuple(np.asarray(x) if isinstance(x, jax.Array) else x for x in args)
        self._run = functools.partial(_run, host, own, shapes)
        objects = [x if type(x) in (int, float, str) else Identity(x) for x in args]
        self._key = Identity(host.function), host.batched, Identity(host.executor), *objects
        self._types = tuple(map(type, args)), *jax.tree.flatten(shapes)[::-1]

    def __call__(self, words: Any, halves: PyTree, wanted: Any, narrowed: PyTree) -> PyTree:
        def joined(own: Any, like: Any) -> np.ndarray:
            if own.ndim == like.ndim:
                return np.asarray(own)
            return np.ascontiguousarray(own).view(f"{like.dtype.kind}8")[..., 0]

        def halved(own: np.ndarray) -> np.ndarray:
            return own[..., None].view(np.uint32) if own.itemsize == 8 else own

        return jax.tree.map(
            halved, self._run(words, jax.tree.map(joined, halves, narrowed), wanted)
        )

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, _Callback) and self._key == other._key
        return same and self._types == other._types  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self._key)


def _run(
    host: OnHost, args: Any, shapes: PyTree, words: Any, values: PyTree, wanted: Any
) -> PyTree:
    """`wanted` has the shape of the batch. The other points get zeros."""
    wanted = np.asarray(wanted)
    inputs = jax.tree.map(lambda x: _widened(np.asarray(x)[wanted]), (words, values))
    outputs = jax.tree.map(lambda x: np.zeros((*wanted.shape, *x.shape), x.dtype), shapes)
    if not (count := int(wanted.sum())):
        return outputs
    num_tasks = 1 if host.executor is None else min(count, _NUM_TASKS)
    tasks = [_take(inputs, rows) for rows in np.array_split(np.arange(count), num_tasks)]
    example = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    work = functools.partial(_work, host.function, host.batched, args, example)
    try:
        parts = list((map if host.executor is None else host.executor.map)(work, tasks))
    except BaseException as error:
        text = f"A function given to on_host raised {error!r}."
        _raised.clear()
        _raised[text] = error
        raise RuntimeError(f"{text}\n{traceback.format_exc()}") from None
    for output, *pieces in zip(*map(jax.tree.leaves, (outputs, *parts)), strict=True):
        with np.errstate(over="ignore"):
            output[wanted] = np.concatenate(pieces)
    return outputs


def _work(
    function: Callable[..., Any], batched: bool, args: Any, example: PyTree, task: tuple[Any, Any]
) -> PyTree:
    """The values of some points, on a first axis. It may run in another process."""
    words, values = task
    count = len(jax.tree.leaves(values)[0])

    def call(words: Any, value: PyTree, leading: tuple[int, ...]) -> PyTree:
        noise = () if words is None else (np.random.default_rng(words.ravel()),)
        try:
            return _conformed(function(*noise, value, *args), example, leading)
        except Exception as error:
            error.add_note(f"smcjax called {getattr(function, '__name__', function)} at {value}.")
            raise

    if batched:
        return call(words, values, (count,))
    answers = [call(_take(words, row), _take(values, row), ()) for row in range(count)]
    return jax.tree.map(lambda *rows: np.stack(rows), *answers)


def _conformed(answer: PyTree, example: PyTree, leading: tuple[int, ...]) -> PyTree:
    def conformed(like: np.ndarray, part: Any) -> np.ndarray:
        array, shape = np.asarray(part), (*leading, *like.shape)
        if array.shape != shape or array.dtype.kind not in "biuf":
            raise ValueError(
                f"The function given to on_host returned {array.dtype} of shape {array.shape}, "
                f"not numbers of shape {shape}. Check it, and on_host's returns and batched."
            )
        if like.dtype.kind != "f" and array.dtype.kind == "f" and np.any(array % 1 != 0):
            raise ValueError(
                "The function given to on_host returned fractions or NaN, where the observed data "
                "or returns hold integers. Make those real."
            )
        return array

    return jax.tree.map(conformed, example, answer)


def _take(tree: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda x: x[rows], tree)


def _widened(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def _blank(value: Any) -> np.ndarray:
    return np.zeros(jnp.shape(value), jnp.result_type(value))
