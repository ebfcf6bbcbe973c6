"""`jax.vmap` over a last axis, which stays last in every intermediate array.

JAX moves the mapped axis to the front wherever it meets data, and a CPU then indexes, scatters and
sums one particle at a time. With the particles last, each of these works on whole vectors.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from ._jaxprs import all_equations, apply, live_equations, opened, scan_counts, shaped
from ._platform import computed_once, on_cpu
from ._pytree import PyTree

_LANES = 8  # of a vector
_MAX_LEFT_OVER = 1 / 64  # of the columns; each that fills no vector takes as long as a whole one


class _Value(NamedTuple):
    array: Any
    mapped: bool  # whether it has the further axis


def over_columns(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """The same numbers as `jax.vmap(function, -1, -1)` gives, up to rounding."""

    def mapped(inputs: PyTree) -> PyTree:
        leaves = jax.tree.leaves(inputs)
        count = leaves[0].shape[-1]
        if count <= _LANES or count % _LANES > _MAX_LEFT_OVER * count or not on_cpu():
            return jax.vmap(function, -1, -1)(inputs)
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), inputs)
        program, shapes = jax.make_jaxpr(function, return_shape=True)(one)
        made = (x.aval for equation in all_equations(program.eqns) for x in equation.outvars)
        if not all(map(_is_plain, made)):
            return jax.vmap(function, -1, -1)(inputs)
        outputs = _run(program, [_Value(_stored(x), True) for x in leaves], count)
        arrays = [_stored(_full(x, count)) for x in outputs]
        return jax.tree.unflatten(jax.tree.structure(shapes), arrays)

    return mapped


def _is_plain(kind: object) -> bool:
    """Whether it is the type of an array, unlike a `jax.Ref`, and not one of another mesh.

    JAX takes a nested program that was traced for another mesh only as a whole.
    """
    if not isinstance(kind, jax.core.ShapedArray):
        return False
    return kind.sharding.mesh.empty or kind.sharding.mesh == jax.sharding.get_abstract_mesh()


def _stored(array: Array) -> Array:
    """XLA would repeat all that leads up to it in every kernel that reads it."""
    return computed_once(array) if jnp.issubdtype(array.dtype, jnp.floating) else array


def _run(program: ClosedJaxpr, inputs: Sequence[_Value], count: int) -> list[_Value]:
    jaxpr, constants = opened(program)
    given = *(_Value(x, False) for x in constants), *inputs
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atoms: Sequence[Any]) -> list[_Value]:
        return [_Value(x.val, False) if isinstance(x, Literal) else values[x] for x in atoms]

    for equation in live_equations(jaxpr):
        outputs = _step(equation, read(equation.invars), count)
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _step(equation: JaxprEqn, inputs: list[_Value], count: int) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    if not any(x.mapped for x in inputs):
        return [_Value(x, False) for x in apply(equation.primitive, params, _arrays(inputs))]
    if name == "jit":
        return _run(params["jaxpr"], inputs, count)
    if name == "scan" and not equation.effects:
        return _scan(equation, inputs, count)
    outputs = _RULES[name](equation, inputs, count) if name in _RULES else None
    return _by_vmap(equation, inputs) if outputs is None else [_Value(x, True) for x in outputs]


def _scan(equation: JaxprEqn, inputs: list[_Value], count: int) -> list[_Value]:
    """A carried integer stays shared by the columns unless the body makes it depend on them."""
    params, (begin, size) = equation.params, scan_counts(equation.params)
    constants, first, rows = inputs[:begin], inputs[begin : begin + size], inputs[begin + size :]
    carried = [x.mapped or jnp.issubdtype(jnp.result_type(x.array), jnp.inexact) for x in first]
    made: list[bool] = []

    def given(values: Sequence[_Value]) -> list[Array]:
        return [_full(x, count) if due else x.array for x, due in zip(values, carried, strict=True)]

    def body(carry: list[Array], own: list[Array]) -> tuple[list[Array], list[Array]]:
        row = (x._replace(array=array) for x, array in zip(rows, own, strict=True))
        outputs = _run(params["jaxpr"], [*constants, *map(_Value, carry, carried), *row], count)
        made[:] = [x.mapped for x in outputs]
        pairs = zip(carry, given(outputs[:size]), strict=True)
        kept = [new if jnp.shape(new) == old.shape else old for old, new in pairs]
        return kept, _arrays(outputs[size:])

    settings = {name: params[name] for name in ("length", "reverse", "unroll")}
    while True:  # a turn that finds more to carry leaves a scan whose outputs nothing reads
        anew = partial(body)  # or JAX would reuse its last trace
        last, stacked = lax.scan(anew, given(first), _arrays(rows), **settings)
        if carried == (carried := [x or y for x, y in zip(carried, made, strict=False)]):
            return list(map(_Value, [*last, *stacked], [*carried, *made[size:]]))


def _by_vmap(equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    """What does not depend on the columns stays so, as the count of a loop must."""
    shared: dict[int, Any] = {}

    def one(*arrays: Array) -> list[Array | None]:
        kind = next(type(x) for x, given in zip(arrays, inputs, strict=True) if given.mapped)
        outputs = apply(equation.primitive, equation.params, arrays)
        shared.update((index, x) for index, x in enumerate(outputs) if not isinstance(x, kind))
        return [None if index in shared else x for index, x in enumerate(outputs)]

    # JAX's rule for a bitcast is wrong for a last axis.
    arrays = [jnp.moveaxis(x.array, -1, 0) if x.mapped else x.array for x in inputs]
    outputs = jax.vmap(one, [0 if x.mapped else None for x in inputs], -1)(*arrays)
    return [_Value(shared.get(index, x), index not in shared) for index, x in enumerate(outputs)]


def _arrays(values: Sequence[_Value]) -> list[Array]:
    return [x.array for x in values]


def _full(value: _Value, count: int) -> Array:
    if value.mapped:
        return value.array
    shape = jnp.shape(value.array)
    return lax.broadcast_in_dim(value.array, (*shape, count), range(len(shape)))


# A rule gives an equation's outputs, or None to leave it to JAX.
Outputs = list[Array] | None


def _elementwise(equation: JaxprEqn, inputs: list[_Value], count: int) -> Outputs:
    shape = *shaped(equation.outvars[0]).shape, count
    takes_scalars = equation.primitive.name not in ("add_any", "clamp", "select_n")

    def spread(value: _Value) -> Array:
        own = jnp.shape(value.array)
        if (value.mapped and own == shape) or (takes_scalars and not own):
            return value.array
        axes = [*range(len(own) - value.mapped), *[len(shape) - 1] * value.mapped]
        return lax.broadcast_in_dim(value.array, shape, axes)

    return apply(equation.primitive, equation.params, list(map(spread, inputs)))


def _extended(equation: JaxprEqn, inputs: list[Array], **further: object) -> list[Array]:
    """The equation with a further entry in each of these parameters."""
    params = equation.params
    more = {name: (*params[name], x) for name, x in further.items() if params[name] is not None}
    return apply(equation.primitive, params | more, inputs)


def _along_axes(equation: JaxprEqn, inputs: list[_Value], count: int) -> Outputs:
    """For an operation that names the axes on which it acts."""
    return _extended(equation, [_full(x, count) for x in inputs])


def _reshaping(equation: JaxprEqn, inputs: list[_Value], count: int) -> Outputs:
    if any(x.mapped for x in inputs[1:]) or equation.params.get("sharding") is not None:
        return None
    before, after = inputs[0].array.ndim - 1, shaped(equation.outvars[0]).ndim
    further: dict[str, Any] = {
        "broadcast_in_dim": {"shape": count, "broadcast_dimensions": after},
        "pad": {"padding_config": (0, 0, 0)},
        "reshape": {"new_sizes": count, "dimensions": before},
        "slice": {"start_indices": 0, "limit_indices": count, "strides": 1},
        "transpose": {"permutation": before},
    }
    return _extended(equation, _arrays(inputs), **further[equation.primitive.name])


def _window(equation: JaxprEqn, inputs: list[_Value], count: int) -> Outputs:
    """A slice that is read or written at a place which all columns share."""
    reads = equation.primitive.name == "dynamic_slice"
    arrays, starts = inputs[: 2 - reads], inputs[2 - reads :]
    if not starts or any(x.mapped for x in starts):
        return None
    given = [
        *(_full(x, count) for x in arrays),
        *_arrays(starts),
        lax.full_like(starts[0].array, 0),
    ]
    return _extended(equation, given, **({"slice_sizes": count} if reads else {}))


def _gather(equation: JaxprEqn, inputs: list[_Value], count: int) -> Outputs:
    if inputs[1].mapped:
        return None
    axes, last = equation.params["dimension_numbers"], shaped(equation.outvars[0]).ndim
    params = equation.params | {
        "dimension_numbers": axes._replace(offset_dims=(*axes.offset_dims, last)),
        "slice_sizes": (*equation.params["slice_sizes"], count),
    }
    return apply(equation.primitive, params, _arrays(inputs))


def _scatter(equation: JaxprEqn, inputs: list[_Value], count: int) -> Outputs:
    operand, indices, updates = inputs
    if indices.mapped:
        return None
    axes, last = equation.params["dimension_numbers"], shaped(equation.invars[2]).ndim
    axes = axes._replace(update_window_dims=(*axes.update_window_dims, last))
    given = _full(operand, count), indices.array, _full(updates, count)
    return apply(equation.primitive, equation.params | {"dimension_numbers": axes}, given)


def _product(equation: JaxprEqn, inputs: list[_Value], count: int) -> Outputs:
    """The free axes of the right factor come last, so the columns are put on that side."""
    (left, right), (summed, paired) = inputs, equation.params["dimension_numbers"]
    if left.mapped and right.mapped:
        return None
    if right.mapped:
        return _extended(equation, _arrays(inputs))
    params = equation.params | {"dimension_numbers": (summed[::-1], paired[::-1])}
    (swapped,) = apply(equation.primitive, params, [right.array, left.array])
    first, middle = len(paired[1]), right.array.ndim - len(summed[1])
    order = *range(first), *range(middle, swapped.ndim - 1), *range(first, middle), swapped.ndim - 1
    return [lax.transpose(swapped, order)]


def _with_own_derivative(equation: JaxprEqn, inputs: list[_Value], count: int) -> Outputs:
    if equation.effects:
        return None

    def outputs(run: Callable[[list[_Value]], list[_Value]], *arrays: Array) -> list[Array]:
        given = [x._replace(array=array) for x, array in zip(inputs, arrays, strict=True)]
        return [_full(x, count) for x in run(given)]

    plain = partial(_run, equation.params["call_jaxpr"], count=count)
    function = jax.custom_jvp(lambda *arrays: outputs(plain, *arrays))

    @partial(function.defjvp, symbolic_zeros=True)  # a rule may refuse to vary its data
    def _(arrays: Sequence[Any], changes: Sequence[Any]) -> Any:
        varied = {i: x for i, x in enumerate(changes) if not isinstance(x, SymbolicZero)}

        def own(new: dict[int, Array]) -> list[Array]:
            given = (new.get(index, x) for index, x in enumerate(arrays))
            return outputs(partial(_by_vmap, equation), *given)

        return jax.jvp(own, ({index: arrays[index] for index in varied},), (varied,))

    return function(*_arrays(inputs))


_ELEMENTWISE = """
abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem round rsqrt
select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
"""
_ALONG_AXES = """
argmax argmin concatenate cumlogsumexp cummax cummin cumprod cumsum reduce_and reduce_max reduce_min
reduce_or reduce_prod reduce_sum rev sort split squeeze stack unstack
"""
_RULES: dict[str, Callable[[JaxprEqn, list[_Value], int], Outputs]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_ALONG_AXES.split(), _along_axes),
    **dict.fromkeys(("broadcast_in_dim", "pad", "reshape", "slice", "transpose"), _reshaping),
    **dict.fromkeys(("dynamic_slice", "dynamic_update_slice"), _window),
    **dict.fromkeys(("scatter", "scatter-add"), _scatter),
    "gather": _gather,
    "dot_general": _product,
    "custom_jvp_call": _with_own_derivative,
}
