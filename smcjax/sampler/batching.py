"""Independent runs, side by side."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import Mesh

from smcjax.core.checks import check_function, check_shares
from smcjax.core.pytree import PyTree
from smcjax.core.shards import Shards

T = TypeVar("T")


def batched(function: Callable[..., T], mesh: Mesh | None = None) -> Callable[..., T]:
    """`jax.jit(jax.vmap(function))`, with an equal share of the batch on each device.

    The devices exchange nothing, and none waits for another's stages.

    Args:
        function: A whole run of a sampler or a filter, which has no mesh of its own.
        mesh: Devices, of one host or of many.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(1.0))
        >>> mesh = jax.make_mesh((jax.device_count(),), ("devices",))
        >>> run_all = smcjax.batched(lambda key: smcjax.sample(key, model), mesh)
    """
    check_function("function", function)
    shards = Shards.of(mesh)

    @jax.jit
    def run_all(*inputs: PyTree) -> T:
        sizes = {x.shape[:1] for x in jax.tree.leaves(inputs)}
        if len(sizes) != 1 or () in sizes:
            raise ValueError("Every input needs the same first axis, with an entry for each run.")
        check_shares("runs", sizes.pop()[0], shards.count)
        return shards.map(lambda own: jax.vmap(function)(*own), inputs, axes=(0, 0))

    return run_all
