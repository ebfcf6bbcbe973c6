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

from smcjax.core.checks import check_flag, check_function
from smcjax.core.pytree import PyTree
from smcjax.models.bound import Bound, check_args, with_arrays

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
    check_function("function", function)
    if not isinstance(executor, Executor | None):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    return OnHost(function, check_flag("batched", batched), executor, with_arrays(returns))


def bind_on_host(host: OnHost, returns: PyTree, args: Sequence[Any]) -> Bound:
    """A traceable `function(key, x, wanted)`, whose key may be None. The data stay on the host."""
    if host.returns is None:
        host = host._replace(returns=jax.tree.map(_blank, returns))
    check_args(args)
    own = tuple(np.asarray(x) if isinstance(x, jax.Array) else x for x in args)
    return Bound.of(_call, host=host, args=_Untouched(own)).with_constant_data()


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
    run = functools.partial(_run, host, args.args, shapes)
    return jax.pure_callback(run, shapes, words, value, wanted, vmap_method="broadcast_all")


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
    function: Callable[..., Any],
    batched: bool,
    args: Any,
    example: PyTree,
    task: tuple[Any, PyTree],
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
