"""Refuse a random function some of whose noise would be drawn only once, as it is traced."""

import contextlib
import inspect
import pickle
import random
from typing import Any

import numpy as np

from .._backend import key_of
from ._bound import Bound, Function, Traced
from ._host import USE_ON_HOST

_GENERATORS = np.random.BitGenerator, np.random.Generator, np.random.RandomState, random.Random


def check_noise_is_traced(name: str, function: Function) -> None:
    """Trace it again, and see whether its constants change or a generator has advanced."""
    if not isinstance(function, Traced) or (origin := function.origin) is None:
        return
    for program in function.programs:
        before = _states(origin)
        again = origin.program(program.inputs)
        known = [pair for pair in zip(program.data, again.data, strict=False) if _is_known(*pair)]
        same = all(key_of(x) == key_of(y) for x, y in known)
        if not (same and again.code.is_wired_as(program.code)) or _states(origin) != before:
            raise ValueError(
                f"{name} draws random numbers from NumPy or Python. JAX traces it once, so every "
                f"call would get the same ones. {USE_ON_HOST}"
            )


def _is_known(*arrays: Any) -> bool:
    return all(isinstance(x, np.ndarray) for x in arrays)


def _states(bound: Bound) -> bytes:
    """Of the generators that it names, since a coin that is tossed twice may fall the same way."""
    named = list(bound.args)
    with contextlib.suppress(TypeError, ValueError):  # it is not written in Python
        found = inspect.getclosurevars(bound.function)
        named += [*found.nonlocals.values(), *found.globals.values()]
        if any(x is np or x is np.random for x in named):
            named.append(np.random.get_bit_generator())  # type: ignore[attr-defined]
    return pickle.dumps([x for x in named if isinstance(x, _GENERATORS)])
