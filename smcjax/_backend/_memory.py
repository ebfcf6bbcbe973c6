"""Size chunks to the device, and refuse a population that cannot fit, before compiling."""

import contextlib
import math
import os
from pathlib import Path

import jax.numpy as jnp

from ._platform import default_chunk_size, device, on_cpu, on_mesh
from ._shards import Shards

_MAX_PARTICLES = 2**31 - 1  # they are indexed in 32 bits
_SHARE_FOR_CHUNKS, _ASSUMED_CAPACITY = 0.25, 16e9


def check_fits(num_particles: int, numbers_each: int, shards: Shards) -> None:
    """`numbers_each` is a lower bound, so that nothing is refused that could have run."""
    needed = num_particles * numbers_each * jnp.result_type(float).itemsize
    with on_mesh(shards.mesh):
        available, shared = capacity(), on_cpu()
    if shards.mesh is not None:  # the CPU devices of one process share its memory
        hosts = {device.process_index for device in shards.mesh.devices.flat}
        available *= len(hosts) if shared else shards.count
    if needed > available:
        raise MemoryError(
            f"num_particles={num_particles:,} needs at least {needed / 1e9:,.1f} GB, but there "
            f"are {available / 1e9:,.1f} GB. Use fewer particles, or a mesh of more devices."
        )
    if num_particles > _MAX_PARTICLES:
        raise ValueError(f"num_particles={num_particles:,} is above the limit, {_MAX_PARTICLES:,}.")


def chunk_size_for(bytes_each: float) -> int:
    """The default chunk, halved until its working arrays fit in a share of the device's memory."""
    known = capacity()
    room = _SHARE_FOR_CHUNKS * (known if math.isfinite(known) else _ASSUMED_CAPACITY)
    size = default_chunk_size()
    while size > 1 and size * bytes_each > room:
        size //= 2
    return size


def capacity() -> float:
    """The memory of the device in use, in bytes, or infinity if that is unknown."""
    limits = [(device().memory_stats() or {}).get("bytes_limit", math.inf)]
    if on_cpu():
        with contextlib.suppress(AttributeError, OSError, ValueError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        with contextlib.suppress(OSError, ValueError):  # a container's share
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
