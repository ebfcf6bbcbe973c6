"""Find the slow samplers of JAX and NumPyro in a traced program, and give faster ones for them.

The draws have the same law, but are other numbers. So only filters ask for this: a checkpoint of
ABC knows its model by what it simulates.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from . import _variates as variates
from ._jaxprs import opened, shaped

_JITTED: dict[tuple[Any, ...], Callable[..., Array]] = {
    ("numpyro/distributions/", "_binomial", ("key", "p", "n")): variates.binomial,
    ("jax/_src/random", "_poisson", ("key", "lam")): variates.poisson,
}


def faster_sampler(equation: JaxprEqn) -> Callable[..., Array] | None:
    """A function of an equation's operands to take its place, if it is a slow sampler."""
    if equation.primitive.name == "random_gamma":
        sampler = variates.log_gamma if equation.params["log_space"] else variates.gamma
        return functools.partial(_drawn, sampler, shaped(equation.outvars[0]))
    if equation.primitive.name != "jit":
        return None
    source = opened(equation.params["jaxpr"])[0].debug_info
    for (folder, *signature), counts in _JITTED.items():
        named = [source.func_name, source.arg_names] == signature
        if named and folder in source.func_src_info.replace("\\", "/") and _aligned(equation):
            return functools.partial(_drawn, counts, shaped(equation.outvars[0]))
    return None


def _aligned(equation: JaxprEqn) -> bool:
    """Whether the operands' axes are plainly the output's, which after a `vmap` they may not be."""
    key, *parameters = map(shaped, equation.invars)
    output = shaped(equation.outvars[0])
    own_keys = key.shape == output.shape and key.ndim == 1
    return (own_keys or not key.ndim) and all(
        x.size == 1 or x.ndim == output.ndim for x in parameters
    )


def _drawn(sampler: Callable[..., Array], output: Any, key: Array, *parameters: Array) -> Array:
    for _ in range(key.ndim):
        sampler = jax.vmap(sampler)
    return sampler(key, *(jnp.broadcast_to(x, output.shape) for x in parameters)).astype(
        output.dtype
    )
