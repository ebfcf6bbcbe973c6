"""A table of weighted posterior statistics."""

import itertools
import math

import jax
import numpy as np
from jax import Array

from smcjax.core.hosts import to_numpy
from smcjax.core.pytree import PyTree
from smcjax.io.table import Row, Table
from smcjax.io.weighted import quantiles, scalars

ROWS_SHOWN = 10  # of each array, when a result is printed

_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


def summarise(
    particles: PyTree, weights: Array, errors: PyTree, notes: str, limit: int | None = None
) -> Table:
    """A row for each scalar of the particles, or for the first `limit` scalars of each array."""
    shares = to_numpy(weights).astype(np.float64)
    kept = shares > 0
    shares = shares[kept] / shares[kept].sum()
    columns = zip(scalars(particles), scalars(errors, leading=0), strict=True)
    rows = {
        label: _statistics(values[kept].astype(np.float64), shares) | {"mean_se": float(error)}
        for _, site in itertools.groupby(columns, lambda column: column[0][0])
        for (_, label, values), (*_, error) in itertools.islice(site, limit)
    }
    if hidden := sum(x.size for x in jax.tree.leaves(errors)) - len(rows):
        notes = f"summary() has {hidden:,} more rows.\n{notes}"
    return Table(rows, _cells, notes)


def _statistics(values: np.ndarray, weights: np.ndarray) -> Row:
    if not weights.size:
        return dict.fromkeys(["mean", "sd", *_QUANTILES], math.nan)
    with np.errstate(invalid="ignore"):  # a failed run may hold infinities
        mean = weights @ values
        row = {"mean": float(mean), "sd": math.sqrt(weights @ (values - mean) ** 2)}
    found = quantiles(values, weights, list(_QUANTILES.values())).tolist()
    return row | dict(zip(_QUANTILES, found, strict=True))


def _cells(row: Row) -> list[str]:
    """Show the digits that resolve a hundredth of the spread, wherever the values lie."""
    *statistics, error = row.values()
    if not 0 < row["sd"] < math.inf:
        return [f"{value:.4g}" for value in row.values()]
    last_digit = math.floor(math.log10(row["sd"])) - 2
    style = f".{max(0, -last_digit)}f" if -12 <= last_digit <= 6 else ".6g"
    return [*(format(value, style) for value in statistics), f"{error:.2g}"]
