"""Find the run-time errors of Equinox in a traced program, and give NaN in their place.

Diffrax, Optimistix and Lineax raise through it when a solver fails. That would end a whole batch,
and a sampler tries points that are far from any posterior.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from ._jaxprs import opened, shaped


def nan_for_error(equation: JaxprEqn) -> Callable[..., list[Array]] | None:
    """A function of an equation's operands to take its place, if it is `equinox.error_if`."""
    if equation.primitive.name != "jit" or equation.params["name"] != "branched_error_if_impl":
        return None
    body = opened(equation.params["jaxpr"])[0]
    steps = {x.primitive.name: x for x in body.eqns}
    if not {"unvmap_any", "custom_jvp_call"} <= steps.keys() or len(body.eqns) > 3:
        return None
    guard, places = steps["custom_jvp_call"], {x: index for index, x in enumerate(body.invars)}
    pairs = list(zip(guard.outvars, guard.invars, strict=False))
    places |= {made: places[x] for made, x in pairs if not isinstance(x, Literal) and x in places}
    failed, *outputs = (
        x if isinstance(x, Literal) else places.get(x)
        for x in (*steps["unvmap_any"].invars, *body.outvars)
    )
    shows = any(jnp.issubdtype(shaped(x).dtype, jnp.inexact) for x in guard.outvars)
    known = [x for x in outputs if x is not None]
    if not shows or not isinstance(failed, int) or len(known) < len(outputs):
        return None
    return functools.partial(_spoilt, failed, known)


def _spoilt(failed: int, outputs: list[int | Literal], *inputs: Array) -> list[Array]:
    values = (jnp.asarray(inputs[x] if isinstance(x, int) else x.val) for x in outputs)
    fails = jnp.any(inputs[failed])
    return [
        jnp.where(fails, jnp.nan, x) if jnp.issubdtype(x.dtype, jnp.inexact) else x for x in values
    ]
