"""Do on the host, once, the arithmetic that involves only a model's constants.

XLA would do it for constants that it can see. These are data to it, so it would compile a kernel
for each of them at every place where the model is called, and run it for every batch.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn
from scipy import special

from ._jaxprs import shaped

_OF_REALS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "add", "exp", "log", "log1p", "sqrt", "square")},
    **{"sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative},
    **{"max": np.maximum, "min": np.minimum, "lgamma": special.gammaln},
}
_OF_ANY: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("eq", "ne", "ge", "gt", "le", "lt")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
}


def evaluated_ahead(equation: JaxprEqn, inputs: list[np.ndarray]) -> np.ndarray | None:
    """The output, if all inputs are known and it is no larger than they are, or else None."""
    if not inputs or len(inputs) < len(equation.invars) or len(equation.outvars) != 1:
        return None
    name, output = equation.primitive.name, shaped(equation.outvars[0])
    plain = isinstance(output.dtype, np.dtype) and output.dtype.kind in "biuf"
    if not plain or math.prod(output.shape) > max(x.size for x in inputs):
        return None
    real = output.dtype.kind == "f"
    with np.errstate(all="ignore"):
        if name in _OF_ANY:
            value = _OF_ANY[name](*inputs)
        elif name in _OF_REALS and real and inputs[0].dtype.kind == "f":
            value = _OF_REALS[name](*(x.astype(np.float64) for x in inputs))
        elif name == "integer_pow" and real:
            value = inputs[0].astype(np.float64) ** equation.params["y"]
        elif name == "convert_element_type" and np.can_cast(
            inputs[0].dtype, output.dtype, "same_kind"
        ):
            value = inputs[0]
        elif name in ("broadcast_in_dim", "squeeze") and math.prod(output.shape):
            value = inputs[0].reshape(output.shape)
        else:
            value = None
        return None if value is None else np.asarray(value, output.dtype)
