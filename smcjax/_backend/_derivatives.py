"""Give a run the derivatives that are known, and refuse the others, without entering its loops.

Differentiating a run itself would hold its resampling and its accept steps fixed, which is wrong.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ._check import is_traced
from ._pytree import PyTree, pytree, static

T = TypeVar("T")

_ONLY_EVIDENCE = (
    "The {name} of a run cannot be differentiated, since resampling and accept steps are not "
    "smooth. smcjax differentiates log_evidence of smcjax.sample, and log_likelihood of "
    "smcjax.ssm.particle_filter, once. To hold anything else fixed, use jax.lax.stop_gradient."
)


@pytree
class Varied:
    """A pytree, of which some leaves are being differentiated."""

    tree: PyTree
    places: tuple[int, ...] = static()

    @property
    def values(self) -> list[Array]:
        """Those leaves."""
        leaves = jax.tree.leaves(self.tree)
        return [leaves[place] for place in self.places]

    def at(self, values: Sequence[Any]) -> PyTree:
        """The pytree with other values for them."""
        leaves, structure = jax.tree.flatten(self.tree)
        new = dict(zip(self.places, values, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, x) for i, x in enumerate(leaves)])

    def holding(self, values: Sequence[object]) -> Self:
        """The same with other values."""
        return type(self)(self.at(values), self.places)


class Derivative(NamedTuple):
    """What is known of a run's derivatives. By default, nothing."""

    fields: tuple[str, ...] = ()  # the scalars of the result that have the gradient
    # From the run's inputs, its result and the gradient for each varied leaf.
    with_gradient: Callable[..., tuple[Any, list[Array]]] | None = None
    reader: int | None = None  # an input that only reads the particles, such as a user's `fn`
    refusal: str = _ONLY_EVIDENCE


UNKNOWN = Derivative()


def with_derivative(run: Callable[..., T], inputs: tuple[PyTree, ...], known: Derivative) -> T:
    """`run(*inputs)`. A gradient of any other field raises, and a forward derivative is NaN."""
    leaves = jax.tree.leaves(inputs)
    traced = Varied(inputs, tuple(place for place, x in enumerate(leaves) if is_traced(x)))
    if not any(jnp.issubdtype(x.dtype, jnp.inexact) for x in traced.values):
        return run(*inputs)
    owners = [index for index, own in enumerate(inputs) for _ in jax.tree.leaves(own)]
    places, blank = traced.places, traced.holding([0] * len(traced.places))  # it keeps no tracer

    @jax.custom_jvp
    def call(*values: Array) -> T:
        return run(*blank.at(values))

    def rule(values: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        moving = {place: x for place, x in zip(places, tangents, strict=True) if _moves(x)}
        varied, steps = Varied(blank.at(values), tuple(moving)), list(moving.values())
        if all(owners[place] == known.reader for place in moving):
            return jax.jvp(lambda own: run(*varied.at(own)), (varied.values,), (steps,))
        any_step = sum(jnp.sum(x.real, dtype=float) for x in steps)
        if known.with_gradient is None:
            result, change = call(*values), any_step
        else:
            result, gradients = with_derivative(known.with_gradient, (varied,), UNKNOWN)
            change = sum(jnp.sum(x * step) for x, step in zip(gradients, steps, strict=True))

        def tangent(path: tuple[object, ...], leaf: Array) -> Any:
            name = getattr(path[0], "name", "result") if path else "result"
            if not jnp.issubdtype(leaf.dtype, jnp.inexact):
                return zero_from_primal(leaf, symbolic_zeros=True)
            refusal = known.refusal.format(name=name.lstrip("_"))
            own = change if name in known.fields else _undefined.bind(any_step, refusal=refusal)
            return jnp.broadcast_to(own, leaf.shape).astype(leaf.dtype)

        return result, jax.tree.map_with_path(tangent, result)

    call.defjvp(rule, symbolic_zeros=True)
    return call(*traced.values)


def undifferentiated(run: Callable[..., T], *inputs: PyTree) -> T:
    """`run(*inputs)`, which has no derivative, and which JAX does not see as needing one."""
    result = run(*held_fixed(inputs))
    return with_derivative(lambda result, _: result, (result, inputs), UNKNOWN)


def held_fixed(tree: T) -> T:
    """The same values, as constants to any derivative. Only tracers are touched."""
    if not any(map(is_traced, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _refuse(cotangent: Array, step: object, *, refusal: str) -> Any:
    raise TypeError(refusal)


def _nan(step: Array, *, refusal: str) -> Array:
    return jnp.full_like(step, jnp.nan)


# A tangent that has no value. JAX transposes it only if the differentiated output depends on it.
_undefined = Primitive("undefined_tangent")
_undefined.def_impl(_nan)
_undefined.def_abstract_eval(lambda step, *, refusal: step)
ad.deflinear2(_undefined, _refuse)
batching.defvectorized(_undefined)
mlir.register_lowering(_undefined, mlir.lower_fun(_nan, multiple_results=False))
