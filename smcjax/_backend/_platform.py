"""Whether the device is a CPU, and the sizes and barriers that follow. None changes a law."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ._arrays import with_stand_in

_CPU_CHUNK, _ACCELERATOR_CHUNK = 1024, 65_536
_meshed: contextvars.ContextVar[Any] = contextvars.ContextVar("device", default=None)


@contextlib.contextmanager
def on_mesh(mesh: Mesh | None) -> Iterator[None]:
    """Make the choices that suit this mesh's devices, if there is one."""
    token = _meshed.set(_meshed.get() if mesh is None else mesh.local_devices[0])
    try:
        yield
    finally:
        _meshed.reset(token)


def device() -> Any:
    """One of those in use: a mesh's, that of `jax.default_device`, or else JAX's first."""
    chosen = _meshed.get() or jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def platform() -> str:
    """The kind of device in use."""
    chosen = _meshed.get() or jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def on_cpu() -> bool:
    """Whether programs are compiled for a CPU."""
    return platform() == "cpu"


@functools.cache
def num_cores() -> int:
    """Those on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_chunk_size() -> int:
    """A batch that stays in a CPU's cache, or that keeps an accelerator busy."""
    return _CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK


def pool_width(num_tasks: int) -> int:
    """Lanes for tasks of unknown length. The last rounds waste a few times this many trials."""
    return max(2, num_tasks // (4 if on_cpu() else 2))


@with_stand_in(lambda values: values)
def computed_once(values: Array) -> Array:
    """The same numbers, which XLA would otherwise compile and compute again for each use."""
    if not on_cpu():
        return values
    if jax.__version_info__ >= (0, 12):
        return jax.lax.optimization_barrier(values)
    # Older compilers fuse across a barrier, but never repeat a division.
    return jax.lax.div(values, jax.lax.optimization_barrier(jnp.ones_like(values)))
