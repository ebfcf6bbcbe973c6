"""A user's function with its arguments, split into data and compile-time constants."""

import numbers
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from smcjax.core.checks import check_function
from smcjax.core.pytree import pytree, static
from smcjax.models.fingerprint import Constant


@pytree
class Bound:
    """`function(*leading, *args, **kwargs)`, waiting for the leading arguments.

    Arrays and floats are leaves, so new data compile nothing. Python integers, booleans,
    strings and other objects are constants, so they can set shapes and choose branches.
    """

    data: list[Any]  # None in the place of each constant
    constants: tuple[Constant | None, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Self:
        """Bind arguments. Lists of numbers and array-likes, such as columns, become arrays."""
        leaves, structure = jax.tree.flatten((function, *with_arrays((args, kwargs))))
        data = [leaf if _is_data(leaf) else None for leaf in leaves]
        constants = tuple(None if _is_data(leaf) else Constant(leaf) for leaf in leaves)
        return cls(data, constants, structure)

    def with_constant_data(self) -> Self:
        """Fix the data too, for a function that hands them to NumPy or branches on them."""
        pairs = zip(self.data, self.constants, strict=True)
        constants = tuple(constant or Constant(leaf) for leaf, constant in pairs)
        return type(self)([None] * len(constants), constants, self.structure)

    def arguments(self) -> list[Any]:
        """The function and every leaf of its arguments, data or constant."""
        pairs = zip(self.data, self.constants, strict=True)
        return [constant.value if constant else leaf for leaf, constant in pairs]

    def __call__(self, *leading: Any) -> Any:
        function, args, kwargs = jax.tree.unflatten(self.structure, self.arguments())
        return function(*leading, *args, **kwargs)


def bind(name: str, function: Any, args: Any) -> Bound:
    """Check a user's function, and bind its `args`."""
    check_function(name, function)
    check_args(args)
    return Bound.of(function, *args)


def unchanged(tree: Any) -> bool:
    """Whether the functions in a pytree still read the outside values that they did when bound."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Bound))
    parts = [node for node in nodes if isinstance(node, Bound)]
    return all(own.unchanged for part in parts for own in part.constants if own)


def check_args(args: Any) -> None:
    """Refuse a bare argument."""
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple; for a single argument write args=(data,).")


def with_arrays(tree: Any) -> Any:
    """Turn lists of numbers and array-likes into arrays."""
    return jax.tree.map(_as_array, tree, is_leaf=_is_number_list)


def _is_number_list(value: Any) -> bool:
    if not isinstance(value, list) or not value:
        return False
    if all(isinstance(item, numbers.Number | np.bool_) for item in value):
        return True
    return all(map(_is_number_list, value)) and len({np.shape(item) for item in value}) == 1


def _as_array(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(
            "A masked array would lose its mask in JAX; pass array.filled(0) and the mask apart."
        )
    if isinstance(value, jax.Array | np.generic | type):
        return value
    # A copy, so that a later change to the caller's array does not reach the model.
    return np.array(value) if isinstance(value, list) or hasattr(value, "__array__") else value


def _is_data(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufc"
    return isinstance(value, jax.Array | float | np.floating)
