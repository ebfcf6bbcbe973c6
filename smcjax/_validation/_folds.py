"""Which terms of a log-likelihood make one observation, and which observations make one fold."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, chunked_map, compiled
from .._models import Axes, Likelihood, Reading

Shape = tuple[int, ...]


class Folds(NamedTuple):
    """For each site, the fold of each of its terms."""

    indices: dict[str, np.ndarray]
    labels: np.ndarray
    present: np.ndarray  # whether a fold has an observation that is not missing
    sites: tuple[tuple[str, ...], ...]  # those of one tuple hold parts of the same observations

    def powers(self, fold: int | list[int], power: float) -> dict[str, np.ndarray]:
        """Those of all terms, when one fold, or each of several, has this."""
        real = np.dtype(jnp.result_type(float))
        return {
            name: np.where(np.isin(x, fold), power, 1).astype(real)
            for name, x in self.indices.items()
        }


def data_by_fold(folds: Folds, data: dict[str, np.ndarray]) -> np.ndarray:
    """The sum of each one's data, by which to tell that two models were given the same folds."""
    sums = np.zeros(folds.labels.size)
    for name in data.keys() & folds.indices.keys():
        own, values = folds.indices[name], np.nan_to_num(data[name].astype(float))
        if values.shape[: own.ndim] == own.shape:
            sums += np.bincount(own.ravel(), values.reshape(own.size, -1).sum(axis=1), sums.size)
    return sums


def folds_of(reading: Reading, present: dict[str, np.ndarray], groups: object) -> Folds:
    """Observations are counted site by site, in the model's order and then row by row."""
    axes = dict(reading.axes)
    merged: list[list[str]] = []
    for name in (x for x in axes or present if x in present):
        own = (x for x in merged if _are_parts(name, x[0], reading, axes, present))
        if (others := next(own, None)) is None:
            merged.append([name])
        else:
            others.append(name)
    shapes = [present[names[0]].shape for names in merged]
    labels, flat = _numbered(groups, shapes)
    parts = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    indices = {
        name: part.reshape(shape).astype(np.int32)
        for names, part, shape in zip(merged, parts, shapes, strict=True)
        for name in names
    }
    seen = np.concatenate([indices[name][present[name]].ravel() for name in indices])
    return Folds(indices, labels, np.isin(np.arange(labels.size), seen), tuple(map(tuple, merged)))


def _are_parts(
    one: str, other: str, reading: Reading, axes: dict[str, Axes], present: dict[str, np.ndarray]
) -> bool:
    """Whether two sites hold parts of the same observations, as censored and exact ones do."""
    first, second = present[one], present[other]
    if first.shape != second.shape or not first.ndim:
        return False
    plates = [[x for x in axes[name][: first.ndim] if x] for name in (one, other)]
    if all(plates):
        return plates[0] == plates[1]
    has_factor = one not in reading.data or other not in reading.data
    return has_factor or not (first & second).any() or first.all() != second.all()


def _numbered(groups: object, shapes: list[Shape]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in order, and the place among them of each observation's."""
    count = sum(map(math.prod, shapes))
    if groups is None:
        return np.arange(count), np.arange(count)
    given = np.asarray(groups)
    if given.ndim and all(shape[: given.ndim] == given.shape for shape in shapes):
        given = np.concatenate([np.repeat(given, math.prod(x[given.ndim :])) for x in shapes])
    elif given.shape != (count,):
        raise ValueError(
            f"groups has the shape {given.shape}, but the model has {count} observations, in the "
            f"shapes {shapes}. Give a label for each of them, or for each row. For K folds, "
            "pass np.arange(n) % K."
        )
    try:
        if np.any(given != given) or any(x is None for x in given[: count * (given.dtype == "O")]):
            raise TypeError
        return np.unique(given, return_inverse=True)
    except TypeError:
        raise ValueError(
            "groups has a missing label, or labels of several kinds. Give every observation a "
            "number, or every one a string."
        ) from None


@compiled("count", "chunk_size")
def fold_terms(
    likelihood: Likelihood, indices: PyTree, draws: PyTree, count: int, chunk_size: int
) -> Array:
    """The log-likelihood of each of the first so many folds, by [draw, fold]."""

    def read(draw: PyTree) -> Array:
        terms = likelihood(draw).log_terms
        sums = (
            jax.ops.segment_sum(terms[name].ravel(), own.ravel(), count)
            for name, own in indices.items()
        )
        return sum(sums, start=jnp.zeros(count))

    return chunked_map(read, draws, chunk_size, in_axis=0, out_axis=0)
