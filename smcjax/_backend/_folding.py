"""Do on the host, once, the arithmetic that involves only a model's constants.

XLA would do it for constants that it can see. These are data to it, so it would compile a kernel
for each of them at every place where the model is called, and run it for every batch.
"""

import contextlib
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from scipy import special

from ._jaxprs import apply, live_equations, opened, shaped

_OF_REALS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "add", "exp", "log", "log1p", "sqrt", "square")},
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"max": np.maximum, "min": np.minimum, "lgamma": special.gammaln},
}
_OF_ANY: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("eq", "ne", "ge", "gt", "le", "lt")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
}
_BODIES = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def evaluated_ahead(equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray | None:
    """The output, if all inputs are known and it is no larger than they are, or else None.

    In 64-bit mode a real output has 64 bits even if its type has 32, as that of narrow data has.
    """
    if not inputs or len(inputs) < len(equation.invars) or len(equation.outvars) != 1:
        return None
    output = shaped(equation.outvars[0])
    plain = isinstance(output.dtype, np.dtype) and output.dtype.kind in "biuf"
    if not plain or math.prod(output.shape) > max(x.size for x in inputs):
        return None
    return _evaluated(equation, inputs)


def _evaluated(equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray | None:
    dtype = shaped(equation.outvars[0]).dtype
    narrow = jax.enable_x64.value and dtype in (np.float32, np.int32)
    with np.errstate(all="ignore"):
        value = _of_primitive(equation, inputs)
        if value is None and narrow:
            value = _in_64_bits(equation, inputs)
        widened = narrow and dtype == np.float32
        return None if value is None else np.asarray(value, float if widened else dtype)


def _of_primitive(equation: JaxprEqn, inputs: list[np.ndarray]) -> Any:
    name, params, output = equation.primitive.name, equation.params, shaped(equation.outvars[0])
    real = output.dtype.kind == "f"
    if name in _OF_ANY:
        pairs = zip(inputs, equation.invars, strict=True)
        return _OF_ANY[name](*(np.asarray(x, shaped(atom).dtype) for x, atom in pairs))
    if name in _OF_REALS and real and inputs[0].dtype.kind == "f":
        return _OF_REALS[name](*(x.astype(np.float64) for x in inputs))
    if name == "integer_pow" and real:
        return inputs[0].astype(np.float64) ** params["y"]
    if name == "convert_element_type" and np.can_cast(inputs[0].dtype, output.dtype, "same_kind"):
        return inputs[0]
    if name in ("broadcast_in_dim", "squeeze") and 0 < math.prod(output.shape) == inputs[0].size:
        order = np.argsort(params.get("broadcast_dimensions", range(inputs[0].ndim)))
        return inputs[0].transpose(order.astype(int)).reshape(output.shape)
    return None


def _in_64_bits(equation: JaxprEqn, inputs: list[np.ndarray]) -> Any:
    """By JAX, one operation at a time."""
    name, params = equation.primitive.name, equation.params
    if name not in _BODIES:
        if equation.effects or any(jaxprs_in_params(params)):
            return None
        wide = [np.asarray(x, float) if x.dtype.kind == "f" else x for x in inputs]
        with contextlib.suppress(TypeError, ValueError), jax.ensure_compile_time_eval():
            return apply(equation.primitive, params, wide)[0]
        return None  # its parameters fix a type
    jaxpr, constants = opened(params[_BODIES[name]])
    values = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> np.ndarray:
        return (
            np.asarray(atom.val, shaped(atom).dtype) if isinstance(atom, Literal) else values[atom]
        )

    if constants or any(len(x.outvars) != 1 for x in jaxpr.eqns):
        return None
    for inner in live_equations(jaxpr):
        if not inner.invars or (value := _evaluated(inner, list(map(read, inner.invars)))) is None:
            return None
        values[inner.outvars[0]] = value
    return read(jaxpr.outvars[0])
