"""Compare the values that a program fixes at compile time."""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._check import is_traced
from ._pytree import PyTree


@jax.tree_util.register_static
class Static:
    """A value that JAX is not to trace. It equals another that has the same key."""

    def __init__(self, value: PyTree, key: Hashable) -> None:
        self.value, self.key, self._hash = value, key, hash(key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._hash == other._hash and self.key == other.key

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return repr(self.value)


def fixed(value: Any) -> Static:
    """Wrap a value that is compared as `key_of` says."""
    return Static(value, key_of(value))


def key_of(value: object) -> Hashable:
    """Arrays go by their contents, hashable values by equality, and the rest by identity."""
    if isinstance(value, jax.Array) and not is_traced(value):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        value = np.asarray(jax.random.key_data(value) if is_key else value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.shape, value.dtype, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, tuple | list):
        return type(value), *map(key_of, value)
    if isinstance(value, float):
        return float, value.hex()
    if not is_traced(value):
        try:
            hash(value)
        except TypeError:
            pass
        else:
            return type(value).__name__, value
    return Identity(value)


class Identity:
    """Compares by identity, and keeps the object alive so that no other takes its address."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)
