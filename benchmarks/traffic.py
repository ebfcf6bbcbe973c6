"""Read from a compiled program what a device holds, and what it receives from the others."""

import math
import re
from typing import Any, NamedTuple

_COLLECTIVE = re.compile(
    r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)
_CALLEE = re.compile(
    r"(?:body|condition|calls|to_apply|computations?)=\{?(%[^ ,}]+(?:, %[^ ,}]+)*)"
)


class Exchange(NamedTuple):
    """One collective operation."""

    kind: str
    size: int  # in bytes, on one device
    repeats: int  # by the loops around it whose length the compiler knows
    scope: str


def exchanges(program: Any) -> list[Exchange]:
    """Every collective of a program from `jax.jit(...).lower(...).compile()`."""
    blocks = re.findall(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", program.as_text(), re.M | re.S)
    bodies = {name: body.splitlines() for _, name, body in blocks}

    def within(name: str, repeats: int) -> list[Exchange]:
        found = []
        for line in bodies[name]:
            if match := _COLLECTIVE.search(line):
                scope = re.search(r'op_name="(.*?)"', line)
                found.append(
                    Exchange(match[2], _size(match[1]), repeats, scope[1] if scope else "")
                )
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            for callee in re.findall(r"%[^ ,]+", " ".join(_CALLEE.findall(line))):
                found += within(callee, repeats * (int(trips[1]) if trips else 1))
        return found

    return within(next(name for entry, name, _ in blocks if entry), 1)


def bytes_exchanged(program: Any) -> int:
    """What a device receives, with both sides of each branch, and one turn of each search."""
    return sum(exchange.size * exchange.repeats for exchange in exchanges(program))


def bytes_held(program: Any) -> int:
    """A device's inputs, outputs and temporary buffers."""
    memory = program.memory_analysis()
    sizes = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return sizes - memory.alias_size_in_bytes


def figures(program: Any) -> dict[str, float]:
    """Both, in megabytes, and the collectives among the chains' steps."""
    return {
        "held_mb": bytes_held(program) / 1e6,
        "received_mb": bytes_exchanged(program) / 1e6,
        "within_chains": sum("/chains/" in exchange.scope for exchange in exchanges(program)),
    }


def _size(types: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(n) for n in shape.split(",") if n)
        for bits, shape in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", types)
    )
