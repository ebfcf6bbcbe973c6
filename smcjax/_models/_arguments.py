"""The arguments of a user's function: as they were passed, or else in a form that it can take."""

import copy
import functools
import numbers
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Program, automatically_sharded, is_traced, warn
from ._sites import pin_validation

_COARSE = 0.01  # rounding, as a share of the usual step from one entry to the next


def check_args(args: object) -> None:
    """Refuse a bare argument."""
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple; for a single argument write args=(data,).")


def kept(arguments: Any) -> Any:
    """A copy that no later change to the caller's arrays, tables or containers reaches."""
    return _each(_kept, arguments)


def traced_with(trace: Callable[..., Program], arguments: object) -> Program:
    """`trace(make_arguments, seen)`, with the first form of the arguments that works.

    NumPy refuses a traced index, and pandas and lists refuse JAX's arithmetic. Only a function
    that needs those gets converted arguments, and only as a last resort are they narrowed.
    """
    errors: list[Exception] = []
    for convert in (_as_passed, _indexable, _wide_arrays, _jax_arrays):
        seen: list[np.ndarray] = []
        try:
            program = trace(functools.partial(convert, arguments), seen)
        except Exception as error:
            errors.append(error)
            if not any(map(_is_convertible, jax.tree.leaves(arguments))):
                break
        else:
            if not _overflowed(arguments, seen):
                return program
            return _with_reals(trace, functools.partial(convert, _each(_real, arguments)))
    raise _most_telling(errors)


def with_arrays(tree: object) -> Any:
    """Turn lists of numbers and array-likes into arrays."""
    return jax.tree.map(_as_array, tree, is_leaf=_is_number_list)


def as_jax(value: object) -> jax.Array:
    """An array of JAX's. Integers that are too large for it become real, and do not wrap around."""
    return jnp.array(_real(value)) if isinstance(value, np.ndarray) else jnp.asarray(_real(value))


def rounded(value: object) -> Any:
    """A NumPy array or a float, with only the digits that JAX would keep."""
    if not isinstance(value, np.ndarray | np.generic | float):
        return value
    wide = np.asarray(value)
    with np.errstate(over="ignore"):
        narrow = wide.astype(jax.dtypes.canonicalize_dtype(wide.dtype)).astype(wide.dtype)
    return narrow if isinstance(value, np.ndarray) else type(value)(narrow)


class _Indexable(np.ndarray):
    """It keeps its width for NumPy's arithmetic, and is narrowed only where JAX needs it."""

    def __getitem__(self, index: Any) -> Any:
        if not any(map(is_traced, jax.tree.leaves(index))):
            return super().__getitem__(index)
        return _narrowed(self)[index]

    @property
    def at(self) -> Any:
        return _narrowed(self).at


def _narrowed(value: object) -> jax.Array:
    plain = np.asarray(value)
    if plain.size > 1 and plain.dtype.kind in "fi":
        reals = _real(plain)
        error = np.max(np.nan_to_num(abs(rounded(reals) - reals)))
        steps = abs(np.diff(plain, axis=0))
        if (steps > 0).any() and error > _COARSE * np.median(steps[steps > 0]):
            warn(
                f"An argument with entries as large as {np.nanmax(abs(plain)):.3g} is used as a "
                f"JAX array, so it is rounded by up to {error:.2g}, which blurs the steps between "
                "them. Subtract its first entry beforehand, or turn on jax_enable_x64."
            )
    return as_jax(plain)


def _each(function: Callable[[Any], Any], tree: Any) -> Any:
    """Map over plain containers. Unlike `jax.tree.map`, it leaves order and other objects alone."""
    if type(tree) is dict:
        return {name: _each(function, value) for name, value in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(_each(function, value) for value in tree)
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return type(tree)(*(_each(function, value) for value in tree))
    return function(tree)


def _kept(value: object) -> Any:
    pin_validation(value)
    if isinstance(value, np.ma.MaskedArray):
        _as_array(value)
    if isinstance(value, jax.Array) and not is_traced(value):
        return automatically_sharded(value)
    if not isinstance(value, np.ndarray):
        return copy.copy(value) if _is_table(value) else value
    value = value.copy()
    value.flags.writeable = False  # a function is traced several times, from the same values
    return value


def _as_passed(arguments: object) -> Any:
    return _each(lambda x: copy.copy(x) if _is_table(x) else x, arguments)


def _indexable(arguments: object) -> Any:
    return _each(_as_indexable, _as_passed(arguments))


def _wide_arrays(arguments: object) -> Any:
    def converted(value: object) -> Any:
        return np.float64(value) if type(value) is float else _as_indexable(value)

    return jax.tree.map(converted, with_arrays(arguments))


def _jax_arrays(arguments: object) -> Any:
    def converted(value: object) -> Any:
        return _narrowed(value) if _is_numeric(value) or isinstance(value, float) else value

    return jax.tree.map(converted, with_arrays(arguments))


def _as_indexable(value: Any) -> Any:
    return value.copy().view(_Indexable) if _is_numeric(value) else value


def _most_telling(errors: list[Exception]) -> Exception:
    """The error with the arguments as passed, unless a conversion got past its cause."""
    first, last = errors[0], errors[-1]
    got_further = _line_of(last) > _line_of(first)
    return last if got_further and isinstance(first, TypeError | AttributeError) else first


def _line_of(error: Exception) -> list[int]:
    """Where in each of the nested calls it was raised."""
    return [line for _, line in traceback.walk_tb(error.__traceback__)]


def _overflowed(arguments: object, constants: list[np.ndarray]) -> bool:
    """Whether JAX has wrapped some of the arguments' integers around."""
    found: list[np.ndarray] = []
    _each(lambda x: found.extend(_too_large(x)), arguments)
    data = [x for x in constants if x.dtype.kind in "iu"]
    return any(np.isin(x, large.astype(x.dtype)).any() for large in found for x in data)


def _with_reals(trace: Callable[..., Program], arguments: Callable[[], object]) -> Program:
    try:
        return trace(arguments, None)
    except Exception as error:
        raise ValueError(
            "An argument holds integers beyond 32 bits, which JAX would wrap around, and the "
            "function cannot take them as reals. Rescale them, or turn on jax_enable_x64."
        ) from error


def _too_large(value: Any) -> list[np.ndarray]:
    """The integers of an array or of a table's columns that JAX cannot hold."""
    if _is_table(value) and not hasattr(value, "dtype"):
        columns = value.items() if hasattr(value, "items") else ()
        return [x for _, column in columns for x in _too_large(column)]
    if not (_is_table(value) or isinstance(value, np.ndarray | np.generic)):
        return []
    array = np.asarray(value)
    if array.dtype.kind not in "iu":
        return []
    large = array[rounded(array) != array]
    return [large] if large.size else []


def _real(value: Any) -> Any:
    if not _too_large(value):
        return value
    if not hasattr(value, "dtype"):
        return value.assign(**{x: own.astype(float) for x, own in value.items() if _too_large(own)})
    return value.astype(float)


def _is_table(value: object) -> bool:
    """A data frame, a column, or anything else that NumPy can read but that is no array."""
    own = np.ndarray | np.generic | jax.Array | type
    return hasattr(type(value), "__array__") and not isinstance(value, own)


def _is_numeric(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def _is_convertible(value: object) -> bool:
    return _is_table(value) or isinstance(value, np.ndarray | numbers.Number)


def _is_number_list(value: object) -> bool:
    if not isinstance(value, list) or not value:
        return False
    if all(isinstance(item, numbers.Number | np.bool_) for item in value):
        return True
    return all(map(_is_number_list, value)) and len({np.shape(item) for item in value}) == 1


def _as_array(value: object) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(
            "A masked array would lose its mask in JAX; pass array.filled(0) and the mask apart."
        )
    return np.array(value) if isinstance(value, list) or _is_table(value) else value
