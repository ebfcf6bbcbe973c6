"""NumPyro's NUTS with many chains under `vmap`, as its users run it on a GPU."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.harness import Contender
from benchmarks.peers.nuts_bridge import Unconstrained

_MOST_CHAINS, _MOST_COORDINATES, _FEWER = 16_384, 2**21, 8
_WARMUP, _DRAWS = 300, 300  # so many chains need fewer steps than four do


def contenders(function: Callable[..., None], data: Any) -> list[Contender]:
    """One with as many chains as fill a GPU and one with fewer, each named by that number.

    A run gives the variance of each scalar's mean, over that of the posterior, from the spread of
    the chains' means.
    """
    model = Unconstrained.of(function, data)

    def moments(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        sites = jax.vmap(model.constrain)(model.chain(key, _WARMUP, _DRAWS)[0])
        draws = jnp.hstack([x.reshape(_DRAWS, -1) for x in jax.tree.leaves(sites)])
        return draws.mean(axis=0), draws.var(axis=0)

    def of(count: int) -> Contender:
        def run(key: jax.Array) -> dict[str, jax.Array]:
            means, within = jax.vmap(moments)(jax.random.split(key, count))
            between = means.var(axis=0, ddof=1)
            return {"variances": jnp.nan_to_num(between / (between + within.mean(axis=0))) / count}

        with jax.default_matmul_precision("highest"):  # as ours has it
            return Contender.compiled(str(count), run)

    most = min(_MOST_CHAINS, 2 ** int(math.log2(_MOST_COORDINATES / model.starts.shape[1])))
    return [of(most // _FEWER), of(most)]
