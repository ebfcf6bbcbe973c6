"""Likelihoods and simulators that JAX cannot trace, called on the host a batch at a time."""

import contextlib
import dataclasses
import functools
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import Identity, PyTree, check, pytree, static, users_blas_threads
from ._arguments import check_args, with_arrays
from ._bound import Bound
from ._calls import Caller
from ._pools import checked_pool
from ._watch import NO_TICKET

USE_ON_HOST = "Write it with jax.numpy and jax.random, or wrap it in smcjax.on_host."
_raised: dict[str, BaseException] = {}  # the latest, by the text that stands for it inside XLA


class OnHost(NamedTuple):
    """A function for the host, with how to call it."""

    function: Callable[..., Any]
    batched: bool
    executor: Any
    returns: PyTree
    derived: bool | None = None  # never False, which would enter the hash of a model's data

    def __call__(self, *inputs: Any) -> None:
        raise TypeError(
            "on_host is for the log_likelihood of smcjax.Model, or the simulate of "
            "smcjax.abc.Model, and cannot be called elsewhere."
        )


def on_host(
    function: Callable[..., object],
    *,
    batched: bool = False,
    executor: object = None,
    returns: PyTree = None,
    derived: bool = False,
) -> OnHost:
    """Mark a log-likelihood or a simulator as ordinary Python, which JAX is not to trace.

    It gets NumPy values in 64 bits, and never a point that the prior excludes. A simulator gets a
    `numpy.random.Generator` in place of its key. It must not call JAX.

    Args:
        function: `log_likelihood(x, *args)` or `simulate(rng, x, *args)`.
        batched: Whether it takes many particles, and returns their values, on a first axis.
        executor: Anything with `map`, over which to spread the calls: a pool of
            `concurrent.futures`, `multiprocessing` or MPI, or a Dask client. It changes a batched
            simulator's draws, and not their law.
        returns: An example of one particle's log-likelihood, if that is not a scalar, or of its
            simulation, if that is unlike the observed data.
        derived: Whether a likelihood returns a pair: its value, and a pytree of numbers that it has
            worked out on the way. `result.derived` then holds those for each particle.

    Example:
        >>> import math, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), smcjax.on_host(lambda x: -math.cosh(x)))
    """
    check.function("function", function)
    pool = checked_pool(executor)
    flags = check.flag("batched", batched), check.flag("derived", derived)
    returns = (
        returns[0] if derived and isinstance(returns, tuple) and len(returns) == 2 else returns
    )
    return OnHost(function, flags[0], pool, with_arrays(returns), flags[1] or None)


def bind_on_host(host: OnHost, returns: PyTree, args: Sequence[object]) -> Bound:
    """A traceable `function(key, x, ticket)`, whose key may be None. The data stay on the host."""
    if host.returns is None:
        host = host._replace(returns=jax.tree.map(_blank, returns))
    check_args(args)
    return Bound.of(_call, host=host, args=_Untouched(tuple(args)))


def on_pool_of(function: Any, other: Any) -> Bound:
    """A traced function for the host, to be called through the other's executor."""
    own, executor = function.origin, other.origin.kwargs["host"].executor
    host = own.kwargs["host"]._replace(executor=executor)
    return Bound(own.function, own.args, own.kwargs | {"host": host})


def deriver_of(joint: Any) -> Callable[[PyTree], PyTree] | None:
    """What gives the derived quantities of a batch of points, if the model's source has any."""
    given = getattr(joint.function, "kwargs", {}) if joint.on_host else {}
    if "host" not in given or not (host := given["host"]).derived:
        return None
    caller = _caller(
        host, given["args"].args, jax.tree.map(lambda x: np.zeros(np.shape(x)), host.returns)
    )

    def derive(points: PyTree) -> PyTree:
        with users_blas_threads():
            return caller.derived_at(jax.tree.map(_widened, points))

    return derive


def call_on_host(
    function: Callable[..., object], example: PyTree, value: PyTree, batched: bool = True
) -> PyTree:
    """Call a cheap function that is no likelihood or simulator, and so is not watched."""
    host = OnHost(function, batched, None, jax.tree.map(_blank, example))
    return _call(None, value, host=host, args=_Untouched(()))


@pytree
class Deferred:
    """A value that only the host is to work out, as a batched function of this argument."""

    argument: Array
    function: Callable[[np.ndarray], PyTree] = static()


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
    key: Array | None, value: PyTree, ticket: object = NO_TICKET, *, host: OnHost, args: _Untouched
) -> PyTree:
    def like(example: Any) -> Array:
        return jnp.asarray(example, float if jnp.result_type(example).kind == "f" else None)

    shapes = jax.eval_shape(lambda: jax.tree.map(like, host.returns))
    words = None if key is None else jax.random.key_data(key)
    run, halves = _Callback(host, args.args, shapes), jax.eval_shape(_in_halves, shapes)
    # Halves are integers, so without the value itself JAX would take the gradient to be zero.
    inputs = words, _in_halves(value), jnp.int32(ticket), value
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

    def __init__(self, host: OnHost, args: tuple[object, ...], shapes: PyTree) -> None:
        example = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        self._run = functools.partial(_run, _caller(host, args, example), example)
        objects = [x if type(x) in (int, float, str) else Identity(x) for x in args]
        way = host.batched, host.derived, Identity(host.executor)
        self._key = Identity(host.function), *way, *objects
        self._types = tuple(map(type, args)), *jax.tree.flatten(shapes)[::-1]

    def __call__(self, words: Any, halves: PyTree, tickets: Any, narrowed: PyTree) -> PyTree:
        def joined(own: Any, like: Any) -> np.ndarray:
            if own.ndim == like.ndim:
                return np.asarray(own)
            return np.ascontiguousarray(own).view(f"{like.dtype.kind}8")[..., 0]

        def halved(own: np.ndarray) -> np.ndarray:
            return own[..., None].view(np.uint32) if own.itemsize == 8 else own

        return jax.tree.map(
            halved, self._run(words, jax.tree.map(joined, halves, narrowed), tickets)
        )

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, _Callback) and self._key == other._key
        return same and self._types == other._types  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self._key)


def _caller(host: OnHost, args: tuple[object, ...], example: PyTree) -> Caller:
    own = tuple(np.asarray(x) if isinstance(x, jax.Array) else x for x in args)
    return Caller(host.function, own, example, host.batched, host.executor, bool(host.derived))


def _run(caller: Caller, example: PyTree, words: Any, values: PyTree, tickets: Any) -> PyTree:
    """`tickets` has the shape of the batch. A point whose ticket is 0 gets zeros."""
    wanted, ticket = np.asarray(tickets) > 0, int(np.max(np.asarray(tickets), initial=0))
    outputs = jax.tree.map(lambda x: np.zeros((*wanted.shape, *x.shape), x.dtype), example)
    if not (count := int(wanted.sum())):
        return outputs
    inputs = jax.tree.map(lambda x: _widened(np.asarray(x)[wanted]), (words, values))
    try:
        with users_blas_threads():
            found = caller(jax.tree.map(_resolved, inputs, is_leaf=_is_deferred), count, ticket)
    except BaseException as error:
        text = f"A function given to on_host raised {error!r}."
        _raised.clear()
        _raised[text] = error
        raise RuntimeError(f"{text}\n{traceback.format_exc()}") from None
    for output, part in zip(jax.tree.leaves(outputs), jax.tree.leaves(found), strict=True):
        output[wanted] = part
    return outputs


def _is_deferred(node: Any) -> bool:
    return isinstance(node, Deferred)


def _resolved(node: Any) -> PyTree:
    return node.function(node.argument) if _is_deferred(node) else node


def _widened(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def _blank(value: Any) -> np.ndarray:
    return np.zeros(jnp.shape(value), jnp.result_type(value))
