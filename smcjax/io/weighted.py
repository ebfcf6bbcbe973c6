"""Weighted samples on the host, in 64 bits."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from smcjax.core.hosts import to_numpy
from smcjax.core.pytree import PyTree, leaf_names


def named_arrays(tree: PyTree) -> dict[str, np.ndarray]:
    """Each leaf by its name."""
    names = leaf_names(tree)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two parameters are both called {repeated[0]!r}; rename one.")
    return dict(zip(names, map(to_numpy, jax.tree.leaves(tree)), strict=True))


def scalars(tree: PyTree, leading: int = 1) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each scalar's site, its label, as in `beta[0]`, and its values on the leading axes."""
    for name, array in named_arrays(tree).items():
        for index in np.ndindex(array.shape[leading:]):
            label = f"{name}[{','.join(map(str, index))}]" if index else name
            yield name, label, array[(..., *index)]


def evenly_spaced(weights: np.ndarray, count: int) -> np.ndarray:
    """The indices of `count` equally weighted draws, in order. Equal weights give each index."""
    return _owners(weights, (np.arange(count) + 0.5) / count)


def quantiles(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The least values at which the weighted distribution function passes each level in (0, 1)."""
    order = np.argsort(values)
    return values[order[_owners(weights[order], levels)]].astype(np.float64)


def _owners(weights: np.ndarray, points: Any) -> np.ndarray:
    sums = np.cumsum(weights, dtype=np.float64)
    return np.searchsorted(sums, np.multiply(points, sums[-1]), side="right")
