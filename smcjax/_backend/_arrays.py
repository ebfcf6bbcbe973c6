"""One source, run two ways: on JAX's arrays and loops, or within `in_numpy` on NumPy's.

Code that is to run both ways takes its arrays from `xp`, and its loops, updates and special
functions from here. It never asks which way it is running. NumPy would change an array in place for
`x += y`, so such code writes `x = x + y`.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, ParamSpec, TypeVar, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _stand_ins as stand_ins

P = ParamSpec("P")
T = TypeVar("T")

_namespace: contextvars.ContextVar[object] = contextvars.ContextVar("namespace", default=jnp)
_outside: contextvars.ContextVar[contextvars.Context] = contextvars.ContextVar("outside")


class _Namespace:
    def __getattribute__(self, name: str) -> object:
        return getattr(_namespace.get(), name)


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Namespace()


@contextlib.contextmanager
def in_numpy() -> Iterator[None]:
    """Run on NumPy, in JAX's precision and with its silence about NaN and overflow."""
    outside = _outside.set(contextvars.copy_context())
    inside = _namespace.set(stand_ins.namespace(wide=jax.enable_x64.value))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _namespace.reset(inside)
        _outside.reset(outside)


def in_jax(function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Call a function as it would be called outside `in_numpy`, which tracing needs."""
    if _namespace.get() is jnp:
        return function(*args, **kwargs)
    return _outside.get().copy().run(function, *args, **kwargs)


def either(on_jax: Callable[P, T], on_numpy: Callable[..., object]) -> Callable[P, T]:
    """One function from its two forms."""

    @functools.wraps(on_jax)
    def function(*args: P.args, **kwargs: P.kwargs) -> T:
        if _namespace.get() is jnp:
            return on_jax(*args, **kwargs)
        return cast(T, on_numpy(*args, **kwargs))

    return function


def with_stand_in(on_numpy: Callable[..., object]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`either`, as a decorator of the form for JAX."""
    return lambda on_jax: either(on_jax, on_numpy)


def traced_once(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit`, which spares a trace from repeating a function that it calls often."""
    return either(cast(Callable[P, T], jax.jit(function)), function)


while_loop = either(jax.lax.while_loop, stand_ins.while_loop)
fori_loop = either(jax.lax.fori_loop, stand_ins.fori_loop)
scan = either(jax.lax.scan, stand_ins.scan)
cond = either(jax.lax.cond, stand_ins.cond)
map_in_turn = either(jax.lax.map, lambda function, rows: stand_ins.vmap(function)(rows))
vmap = either(jax.vmap, stand_ins.vmap)

logsumexp = either(jax.nn.logsumexp, stand_ins.logsumexp)
softmax = either(jax.nn.softmax, stand_ins.softmax)
log_softmax = either(jax.nn.log_softmax, stand_ins.log_softmax)
sigmoid = either(jax.nn.sigmoid, lambda x: 1 / (1 + np.exp(-x)))
log_sigmoid = either(jax.nn.log_sigmoid, stand_ins.log_sigmoid)
erf_inv = either(jax.lax.erf_inv, stand_ins.erf_inv)
cummax = either(jax.lax.cummax, np.maximum.accumulate)
cummin = either(jax.lax.cummin, np.minimum.accumulate)
top_k = either(jax.lax.top_k, stand_ins.top_k)
sort_by_first = either(functools.partial(jax.lax.sort, num_keys=1), stand_ins.sort_by_first)
opaque = either(jax.lax.optimization_barrier, lambda x: x)  # to the compiler
assert_same_shapes = either(chex.assert_trees_all_equal_shapes, lambda *trees: None)

read_slice = either(jax.lax.dynamic_slice_in_dim, stand_ins.read_slice)
# It may overwrite its first argument, which must therefore be new or come from `room_like`.
write_slice = either(jax.lax.dynamic_update_slice_in_dim, stand_ins.write_slice)


@with_stand_in(np.empty_like)
def room_like(values: Array) -> Array:
    """An array of the same type, all of which is to be overwritten."""
    return values


@with_stand_in(cond)
def shortcut(applies: Array | bool, quick: Callable[[], T], general: Callable[[], T]) -> T:
    """`general()`, or on NumPy its equivalent `quick()` where that applies."""
    return general()


@with_stand_in(stand_ins.Indexed)
def at(values: Array) -> stand_ins.Updates:
    """`values.at`."""
    return cast(stand_ins.Updates, jnp.asarray(values).at)


@with_stand_in(stand_ins.value_and_slope)
def value_and_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Of a function of one number. The slope may be rough."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


@with_stand_in(stand_ins.select)
def select(condition: Array, chosen: T, otherwise: T) -> T:
    """One of two pytrees of the same shapes."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, otherwise)


def when(condition: Array | bool, function: Callable[[T], T], tree: T) -> T:
    """`function(tree)` if the condition holds, else the tree. A Python bool needs no branch."""
    if isinstance(condition, bool):
        return function(tree) if condition else tree
    return cond(condition, function, lambda same: same, tree)


def collapse(values: Array, axis: int = -2) -> Array:
    """Merge this axis with the next."""
    shape, axis = values.shape, axis % values.ndim
    return values.reshape(*shape[:axis], shape[axis] * shape[axis + 1], *shape[axis + 2 :])


def repeated(count: int, tree: T) -> T:
    """This many copies of a pytree, stacked on a new first axis."""
    return jax.tree.map(lambda x: xp.broadcast_to(x, (count, *x.shape)), tree)


@with_stand_in(lambda tree: tree)
def donatable(tree: T) -> T:
    """A copy that a compiled program may be given to overwrite."""
    return jax.tree.map(jnp.copy, tree)


def is_on_numpy() -> bool:
    """For the entry points that choose the way, and no other code."""
    return _namespace.get() is not jnp
