"""NumPy's forms of those functions of JAX's that `_arrays.py` offers both ways.

They keep JAX's conventions: 32 bits unless 64 are on, NaN in place of an error, and no change to an
argument. array-api-compat and array-api-extra keep NumPy's instead, and have no loops.
"""

import contextlib
import functools
import types
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray
from scipy import linalg, special

from ._pytree import PyTree

T = TypeVar("T")

_NARROW = {np.dtype(f"{kind}8"): np.dtype(f"{kind}4") for kind in "fi"}
_LARGE, _BLOCK = 2048, 512
_GILES = (
    *(2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087),
    *(-0.00125372503, -0.00417768164, 0.246640727, 1.50140941),
)
_DIFFERENCE = 2.0**-7  # far above the noise of 32 bits, for an argument that is a logarithm


class _Namespace:
    """A module whose functions give no wider numbers than JAX's would."""

    def __init__(self, module: types.ModuleType, narrow: dict[np.dtype, np.dtype]) -> None:
        self._module, self._narrow = module, narrow

    def __getattr__(self, name: str) -> object:
        found = _REPLACED.get(name) or getattr(self._module, name)
        if name in ("array", "asarray"):
            found = functools.partial(self._converted, found)
        if isinstance(found, types.ModuleType):
            found = _Namespace(found, self._narrow)
        elif callable(found) and not isinstance(found, type) and self._narrow:
            found = functools.partial(self._narrowed, found)
        setattr(self, name, found)
        return found

    def _converted(
        self, convert: Callable[..., NDArray], x: object, dtype: type | None = None
    ) -> NDArray:
        """Without the wide copy that narrowing afterwards would take."""
        return convert(x, np.float32 if dtype is float and self._narrow else dtype)

    def _narrowed(self, function: Callable[..., NDArray], *args: object, **named: object) -> object:
        values = function(*args, **named)
        dtype = self._narrow.get(getattr(values, "dtype", None))  # type: ignore[arg-type]
        return values if dtype is None else values.astype(dtype)


@functools.cache
def namespace(wide: bool) -> object:
    """What stands in for `jax.numpy`."""
    return _Namespace(np, {} if wide else _NARROW)


def _mean(
    x: NDArray, axis: int | None = None, where: NDArray | None = None, **named: PyTree
) -> PyTree:
    if where is None:
        return np.mean(x, axis, **named)
    count = np.sum(np.broadcast_to(where, x.shape), axis, **named)
    return np.sum(x, axis, where=where, **named) / count


def _cumsum(x: NDArray, axis: int | None = None, dtype: type | None = None) -> NDArray:
    """NumPy adds one by one, which in 32 bits would lose the last of many weights."""
    return np.cumsum(x, axis, dtype or (np.float64 if x.dtype.kind == "f" else None))


def _where(condition: NDArray, chosen: NDArray, otherwise: NDArray) -> NDArray:
    """Most large masks only guard against rare values, and to check one costs far less."""
    large = getattr(chosen, "size", 0) > _LARGE and chosen.dtype.kind == "f"
    if (
        large
        and np.asarray(condition).all()
        and np.broadcast(condition, chosen, otherwise).shape == chosen.shape
    ):
        return chosen
    return np.where(condition, chosen, otherwise)


_REPLACED: dict[str, Callable[..., PyTree]] = {
    "mean": _mean,
    "where": _where,
    "cumsum": _cumsum,
    "result_type": jax.numpy.result_type,
}


def while_loop(goes_on: Callable[[T], bool], step: Callable[[T], T], carry: T) -> T:
    while goes_on(carry):
        carry = step(carry)
    return carry


def fori_loop(begin: int, end: int, step: Callable[[np.int32, T], T], carry: T) -> T:
    for index in range(begin, end):
        carry = step(np.int32(index), carry)
    return carry


def scan(
    step: Callable[[T, PyTree], tuple[T, PyTree]], carry: T, rows: PyTree = None, length: int = 0
) -> tuple[T, PyTree]:
    outputs = []
    for index in range(length or len(jax.tree.leaves(rows)[0])):
        carry, output = step(carry, _row(rows, index))
        outputs.append(output)
    return carry, _stacked(outputs)


def cond(holds: bool, chosen: Callable[..., T], otherwise: Callable[..., T], *inputs: PyTree) -> T:
    return (chosen if holds else otherwise)(*inputs)


def vmap(
    function: Callable[..., PyTree], in_axes: tuple[int | None, ...] | None = None
) -> Callable[..., PyTree]:
    """Over first axes only."""

    def mapped(*inputs: PyTree) -> PyTree:
        pairs = list(zip(inputs, in_axes or [0] * len(inputs), strict=True))
        count = len(jax.tree.leaves([x for x, axis in pairs if axis == 0])[0])
        rows = ([_row(x, i) if axis == 0 else x for x, axis in pairs] for i in range(count))
        return _stacked([function(*row) for row in rows])

    return mapped


def _row(tree: T, index: int) -> T:
    return jax.tree.map(lambda x: x[index], tree)


def _stacked(rows: list[T]) -> T:
    return jax.tree.map(lambda *column: np.stack(column), *rows)


def select(condition: NDArray, chosen: T, otherwise: T) -> T:
    if not np.ndim(condition):
        return chosen if condition else otherwise
    return jax.tree.map(lambda x, y: np.where(condition, x, y), chosen, otherwise)


def logsumexp(x: NDArray, axis: int | None = None) -> NDArray:
    top = x.max(axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    return np.log(np.exp(x - top).sum(axis)) + top.squeeze(axis)


def softmax(x: NDArray, axis: int = -1) -> NDArray:
    odds = np.exp(x - x.max(axis, keepdims=True))
    return odds / odds.sum(axis, keepdims=True)


def log_softmax(x: NDArray, axis: int = -1) -> NDArray:
    shifted = x - x.max(axis, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis, keepdims=True))


def log_sigmoid(x: NDArray) -> NDArray:
    return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))


def erf_inv(x: NDArray) -> NDArray:
    """In 32 bits, a polynomial of Giles ("Approximating the erfinv function") is thrice as fast."""
    if x.dtype != np.float32 or x.size < _LARGE:
        return special.erfinv(x)
    depth = -2.5 - np.log((1 - x) * (1 + x))
    values = np.full_like(x, _GILES[0])
    for coefficient in _GILES[1:]:
        values *= depth
        values += coefficient
    values *= x
    tails = depth >= 2.5
    values[tails] = special.erfinv(x[tails])
    return values


def squared_norms(columns: NDArray) -> NDArray:
    """NumPy adds row by row, which in 32 bits would bias a sum of thousands."""
    if columns.shape[-2] <= _BLOCK:
        return np.einsum("...ij,...ij->...j", columns, columns)
    blocks = np.split(columns, range(_BLOCK, columns.shape[-2], _BLOCK), axis=-2)
    return np.sum([*map(squared_norms, blocks)], axis=0, dtype=float).astype(columns.dtype)


def top_k(values: NDArray, count: int) -> tuple[NDArray, NDArray]:
    order = np.argsort(-values, kind="stable")[:count].astype(np.int32)
    return values[order], order


def sort_by_first(columns: tuple[NDArray, ...]) -> tuple[NDArray, ...]:
    order = np.argsort(columns[0], kind="stable")
    return tuple(x[order] for x in columns)


def value_and_slope(function: Callable[[NDArray], NDArray], x: NDArray) -> tuple[NDArray, NDArray]:
    value = function(x)
    return value, (value - function(x - _DIFFERENCE)) / _DIFFERENCE


def cholesky(matrices: NDArray) -> NDArray:
    try:
        return np.linalg.cholesky((matrices + matrices.mT) / 2)
    except np.linalg.LinAlgError:
        return np.stack([*map(cholesky, matrices)]) if matrices.ndim > 2 else matrices * np.nan


def eigh(matrices: NDArray) -> tuple[NDArray, NDArray]:
    finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    values, axes = np.linalg.eigh(np.where(finite, (matrices + matrices.mT) / 2, 0))
    return np.where(finite[..., 0], values, np.nan), np.where(finite, axes, np.nan)


def singular_axes(matrix: NDArray) -> tuple[NDArray, NDArray]:
    size = min(matrix.shape)
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # it is not finite
        return linalg.svd(matrix, full_matrices=False)[:2]
    return matrix[:, :size] * np.nan, matrix[0, :size] * np.nan


def inverted(matrix: NDArray) -> tuple[NDArray, NDArray]:
    with contextlib.suppress(np.linalg.LinAlgError):
        wide = matrix.astype(float)
        return np.linalg.inv(wide).astype(matrix.dtype), np.linalg.slogdet(wide)[1].astype(
            matrix.dtype
        )
    return matrix * np.nan, matrix[0, 0] * np.nan


def inverse_factor(factor: NDArray) -> NDArray:
    if factor.ndim > 2 and len(factor) > 2 * factor.shape[-1]:  # one row of all at a time
        inverse = np.zeros_like(factor)
        for row in range(factor.shape[-1]):
            inverse[:, row, :row] = -(factor[:, row, None, :row] @ inverse[:, :row, :row])[:, 0]
            inverse[:, row, row] = 1
            inverse[:, row, : row + 1] /= factor[:, row, row, None]
        return inverse
    if factor.ndim > 2:
        return np.stack([*map(inverse_factor, factor)])
    inverse, failure = linalg.get_lapack_funcs("trtri", (factor,))(np.tril(factor), lower=True)
    return factor * np.nan if failure else inverse


def read_slice(values: NDArray, start: int, size: int, axis: int = 0) -> NDArray:
    return values[_window(values, start, size, axis)]


def write_slice(values: NDArray, part: NDArray, start: int, axis: int) -> NDArray:
    values[_window(values, start, part.shape[axis], axis)] = part
    return values


def _window(values: NDArray, start: int, size: int, axis: int) -> tuple[slice, ...]:
    start = min(start, values.shape[axis] - size)
    return *[slice(None)] * (axis % values.ndim), slice(start, start + size)


class Updates(Protocol):
    """What the two ways offer of `array.at`."""

    def __getitem__(self, index: object) -> "Updates": ...
    def set(self, new: ArrayLike, mode: str | None = None) -> Array: ...
    def add(self, terms: ArrayLike) -> Array: ...


class Indexed:
    """`values.at[index]`. With `mode="drop"`, the index must be of the last axis."""

    def __init__(self, values: NDArray, index: PyTree = None) -> None:
        self._values, self._index = values, index

    def __getitem__(self, index: PyTree) -> "Indexed":
        return Indexed(self._values, index)

    def set(self, new: NDArray, mode: str | None = None) -> NDArray:
        values, index = np.array(self._values), self._index
        if mode == "drop":
            places = index[-1] if isinstance(index, tuple) else index
            inside = (places >= 0) & (places < values.shape[-1])
            index, new = (..., places[inside]), new[..., inside]
        values[index] = new
        return values

    def add(self, terms: NDArray) -> NDArray:
        values = np.array(self._values, np.promote_types(self._values.dtype, np.int64))
        np.add.at(values, self._index, np.asarray(terms, values.dtype))
        return values.astype(self._values.dtype)
