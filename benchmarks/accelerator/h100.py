"""Compile for an H100 without one, and read what a run of the result would ask of the host.

XLA launches a GPU's kernels without waiting for them. It does wait to read the condition of a
loop whose length it could not work out, and cuSOLVER waits within some routines. A branch that
holds nothing but kernels runs within a CUDA graph, and any other makes it wait.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.accelerator.trips import Marked
from benchmarks.data import MissingInput

_CARD = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
gpu_device_info {
  cuda_compute_capability { major: 9 minor: 0 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
}
"""
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_NOT_PLAIN = {"while", "conditional", "call", "custom-call", "sort"}
_SOLVERS = re.compile(r'custom_call_target="cusolver_(syev|gesvd)')
_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_OPERATION = re.compile(r" = .*?[\]})] ([a-z][a-z-]*)\(")


@dataclass
class Account:
    """What one run does. The keys are the names of XLA's computations and operations."""

    kernels: Counter[str] = field(default_factory=Counter)  # in the text of each computation
    runs: Counter[str] = field(default_factory=Counter)
    waits: Counter[str] = field(default_factory=Counter)

    @property
    def launches(self) -> Counter[str]:
        return Counter({name: self.runs[name] * count for name, count in self.kernels.items()})


def compiled(marked: Marked) -> jax.stages.Compiled:
    """It can be read, but not run."""
    try:
        card = topologies.get_topology_desc("H100", "cuda", target_config=_CARD, topology="1x1x1")
    except (RuntimeError, NotImplementedError) as error:
        raise MissingInput(f"{error}; `make gpu-check` installs XLA's compiler for CUDA.") from None
    place = jax.sharding.SingleDeviceSharding(card.devices[0])
    program = jax.jit(marked.__call__, in_shardings=place, out_shardings=place)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(jax.typeof, marked.inputs)]
    options: dict[str, Any] = {"xla_gpu_autotune_level": 0}  # tuning would need the card
    return program.lower(*shapes).compile(options)


def account(text: str, trips: np.ndarray) -> Account:
    """Follow a compiled program's text, as often into each part as `Marked.trips` says."""
    bodies, found = _computations(text), Account()

    def is_plain(name: str) -> bool:
        return not any(operation in _NOT_PLAIN for operation, _ in bodies[name])

    def follow(name: str, times: Any) -> None:
        found.runs[name] += times
        found.kernels[name] = 0
        for operation, line in bodies[name]:
            inner, waits = _calls(operation, line, trips)
            found.kernels[name] += not inner and operation not in _FREE
            if operation == "conditional" and all(is_plain(callee) for callee, _ in inner):
                waits = 0
            if waits:
                found.waits[_field("op_name", line) or operation] += times * waits
            for callee, share in inner:
                follow(callee, times * share)

    follow("ENTRY", 1)
    return found


def _calls(operation: str, line: str, trips: np.ndarray) -> tuple[list[tuple[str, float]], float]:
    """The computations that an operation runs, with how often, and its own waits."""
    if operation == "call":
        return [(_field("to_apply", line), 1)], 0
    if operation == "conditional":
        listed = re.search(r"branch_computations=\{(.*?)\}", line)
        names = [_field(f"{x}_computation", line) for x in ("false", "true")]
        names = re.findall(r"%([\w.-]+)", listed[1]) if listed else names
        uses = _trips_of(line, trips)
        return list(zip(names, uses / max(uses.sum(), 1), strict=False)), 1
    if operation != "while":
        return [], bool(_SOLVERS.search(line))
    if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
        return [(_field("body", line), int(known[1]))], 0
    entries, turns = _trips_of(line, trips)[:2]
    each = turns / max(entries, 1)
    return [(_field("body", line), each), (_field("condition", line), each + 1)], each + 1


def _trips_of(line: str, trips: np.ndarray) -> np.ndarray:
    if not (site := re.search(r"site(\d+)/(while|cond)$", _field("op_name", line))):
        raise ValueError(
            f"Lowering added a wait that no run has counted: {_field('op_name', line)}"
        )
    return trips[int(site[1])]


def _computations(text: str) -> dict[str, list[tuple[str, str]]]:
    bodies: dict[str, list[tuple[str, str]]] = {}
    body: list[tuple[str, str]] = []
    for line in text.splitlines():
        if header := _HEADER.match(line):
            body = bodies["ENTRY" if header[1] else header[2]] = []
        elif operation := _OPERATION.search(line):
            body.append((operation[1], line))
    return bodies


def _field(name: str, line: str) -> str:
    found = re.search(rf'\b{name}=(?:%([\w.-]+)|"(.*?)")', line)
    return found[1] or found[2] if found else ""
