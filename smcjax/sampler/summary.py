"""A table of weighted posterior statistics."""

import math

import jax
import numpy as np
from jax import Array

from smcjax.core.hosts import to_numpy
from smcjax.core.pytree import PyTree, leaf_names

_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


class Summary(dict[str, dict[str, float]]):
    """`summary["beta[0]"]["mean"]`. The columns are mean, sd, 5%, 50%, 95% and mean_se."""

    footer = ""

    def __repr__(self) -> str:
        table = [["", *next(iter(self.values()), {})]]
        table += [[name, *_format(row)] for name, row in self.items()]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in table
        ]
        return "\n".join([*lines, "", self.footer])


def summarise(particles: PyTree, weights: Array, errors: PyTree, footer: str) -> Summary:
    """One row for each scalar of the particles, computed in 64 bits on the host."""
    shares = to_numpy(weights).astype(np.float64)
    kept = shares > 0
    shares = shares[kept]
    shares /= shares.sum()
    summary = Summary()
    summary.footer = footer
    leaves, error_leaves = (map(to_numpy, jax.tree.leaves(x)) for x in (particles, errors))
    for name, leaf, error in zip(leaf_names(particles), leaves, error_leaves, strict=True):
        for index in np.ndindex(error.shape):
            label = f"{name}[{','.join(map(str, index))}]" if index else name
            values = leaf[(kept, *index)].astype(np.float64)
            summary[label] = {**_statistics(values, shares), "mean_se": float(error[index])}
    return summary


def _statistics(values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    with np.errstate(invalid="ignore"):  # a failed run may hold infinities
        mean = weights @ values
        row = {"mean": float(mean), "sd": math.sqrt(weights @ (values - mean) ** 2)}
    order = np.argsort(values)
    ranks = np.searchsorted(np.cumsum(weights[order]), list(_QUANTILES.values()))
    return row | dict(zip(_QUANTILES, values[order[ranks]].tolist(), strict=True))


def _format(row: dict[str, float]) -> list[str]:
    """Show the digits that resolve a hundredth of the spread, wherever the values lie."""
    *statistics, error = row.values()
    if not 0 < row["sd"] < math.inf:
        return [f"{value:.4g}" for value in row.values()]
    last_digit = math.floor(math.log10(row["sd"])) - 2
    style = f".{max(0, -last_digit)}f" if -12 <= last_digit <= 6 else ".6g"
    return [*(format(value, style) for value in statistics), f"{error:.2g}"]
