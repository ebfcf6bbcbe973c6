"""Give a result the quantities that its likelihood on the host has derived."""

from dataclasses import replace

import jax
import numpy as np

from .._backend import is_traced, to_numpy
from .._models import Ledger, Model, call_on_host, deriver_of
from .._results import Result
from ._runs import having_spent


def with_derived(result: Result, model: Model | None, ledger: Ledger) -> Result:
    """The function is called again only at particles that the ledger lacks."""
    if model is None or (derive := deriver_of(model._source)) is None:
        return result
    if is_traced(result.status):
        with jax.ensure_compile_time_eval():
            draw = model._joint.constrain(model._joint.draw(jax.random.key(0))[0])
        if any(map(is_traced, jax.tree.leaves(draw))):
            raise TypeError("derived=True cannot run under jit or vmap while the prior is traced.")
        first = derive(jax.tree.map(lambda x: np.asarray(x)[None], draw))
        example = jax.tree.map(lambda x: x[0], first)
        derived = jax.vmap(lambda x: call_on_host(derive, example, x))(result.particles)
        return having_spent(replace(result, derived=derived), result.weights.size)
    if not result._has_posterior:
        return result
    # A particle of no weight may lie outside the prior, and takes the heaviest one's quantities.
    weights = to_numpy(result.weights)
    rows = np.where(weights > 0, np.arange(weights.size), np.argmax(weights))
    points = jax.tree.map(lambda x: to_numpy(x)[rows], result.particles)
    derived, num_calls = ledger.derived_at(points, derive)
    return having_spent(replace(result, derived=derived), num_calls)
