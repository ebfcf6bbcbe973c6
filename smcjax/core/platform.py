"""Whether the device is a CPU, and the sizes and barriers that follow. None changes a law."""

import jax
import jax.numpy as jnp
from jax import Array


def on_cpu() -> bool:
    """Whether programs are compiled for a CPU."""
    return jax.default_backend() == "cpu"


def default_chunk_size() -> int:
    """A batch that stays in a CPU's cache, or that keeps an accelerator busy."""
    return 1024 if on_cpu() else 65_536


def pool_width(num_tasks: int) -> int:
    """Lanes for tasks of unknown length. The last rounds waste a few times this many trials."""
    return max(2, num_tasks // (4 if on_cpu() else 2))


def computed_once(values: Array) -> Array:
    """The same numbers, which XLA would otherwise compile and compute again for each use."""
    if not on_cpu():
        return values
    if jax.__version_info__ >= (0, 12):
        return jax.lax.optimization_barrier(values)
    # Older compilers fuse across a barrier, but never repeat a division.
    return jax.lax.div(values, jax.lax.optimization_barrier(jnp.ones_like(values)))
