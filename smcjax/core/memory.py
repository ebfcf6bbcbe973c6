"""Refuse a population that cannot fit, before anything is compiled."""

import contextlib
import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp

from smcjax.core.platform import on_cpu
from smcjax.core.shards import Shards

_MAX_PARTICLES = 2**31 - 1  # they are indexed in 32 bits


def check_fits(num_particles: int, numbers_each: int, shards: Shards) -> None:
    """`numbers_each` is a lower bound, so that nothing is refused that could have run."""
    needed, available = num_particles * numbers_each * jnp.result_type(float).itemsize, capacity()
    if shards.mesh is not None:  # the CPU devices of one process share its memory
        hosts = {device.process_index for device in shards.mesh.devices.flat}
        available *= len(hosts) if on_cpu() else shards.count
    if needed > available:
        raise MemoryError(
            f"num_particles={num_particles:,} needs at least {needed / 1e9:,.1f} GB, but there "
            f"are {available / 1e9:,.1f} GB. Use fewer particles, or a mesh of more devices."
        )
    if num_particles > _MAX_PARTICLES:
        raise ValueError(f"num_particles={num_particles:,} is above the limit, {_MAX_PARTICLES:,}.")


def capacity() -> float:
    """The default device's memory in bytes, or infinity if that is unknown."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
    if on_cpu():
        with contextlib.suppress(AttributeError, OSError, ValueError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        with contextlib.suppress(OSError, ValueError):  # a container's share
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
