"""Statistics of weighted samples on the host, in 64 bits, and the tables that show them."""

import html
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend import PyTree, leaf_names, to_numpy

Row = dict[str, float]
ROWS_SHOWN = 10  # of each array, when a result is printed

_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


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


class Table(dict[str, Row]):
    """`table[row][column]` is a number. Notes, such as warnings, are shown below the rows."""

    def __init__(self, rows: dict[str, Row], cells: Callable[[Row], list[str]], notes: str) -> None:
        super().__init__(rows)
        self._cells, self._notes = cells, notes

    def __repr__(self) -> str:
        grid = self._grid()
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in grid
        ]
        return "\n".join([*lines, "", self._notes]).strip("\n")

    def _repr_html_(self) -> str:
        def line(name: str, cells: list[str], tag: str) -> str:
            rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            return f'<tr><th style="text-align: left">{html.escape(name)}</th>{rest}</tr>'

        (_, *columns), *rows = self._grid()
        body = "".join(line(name, cells, "td") for name, *cells in rows)
        table = f"<table><thead>{line('', columns, 'th')}</thead><tbody>{body}</tbody></table>"
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes.splitlines())
        # The classes keep MathJax from reading dollar signs in a name.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table if rows else ""}{notes}</div>'

    def _grid(self) -> list[list[str]]:
        header = ["", *next(iter(self.values()), {})]
        return [header, *([printable(name), *self._cells(row)] for name, row in self.items())]


def printable(name: str) -> str:
    """A name with its line breaks and control characters spelt out."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in name)


def summarise(
    particles: PyTree, weights: Array, errors: PyTree, notes: str, limit: int | None = None
) -> Table:
    """A row for each scalar of the particles, or for the first `limit` scalars of each array."""
    shares = to_numpy(weights).astype(np.float64)
    kept = shares > 0
    shares = shares[kept] / shares[kept].sum()
    columns = zip(scalars(particles), scalars(errors, leading=0), strict=True)
    rows = {
        label: _with_error(_statistics(values[kept].astype(np.float64), shares), float(error))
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


def _with_error(row: Row, error: float) -> Row:
    """The ESS is the number of independent draws whose mean would have that error."""
    ess = (row["sd"] / error) ** 2 if error > 0 and row["sd"] > 0 else math.nan
    return row | {"mean_se": error, "ess": ess}


def _cells(row: Row) -> list[str]:
    """Show the digits that resolve a hundredth of the spread, wherever the values lie."""
    *statistics, error, ess = row.values()
    if not 0 < row["sd"] < math.inf:
        return [f"{value:.4g}" for value in row.values()]
    last_digit = math.floor(math.log10(row["sd"])) - 2
    style = f".{max(0, -last_digit)}f" if -12 <= last_digit <= 6 else ".6g"
    return [*(format(value, style) for value in statistics), f"{error:.2g}", f"{ess:.0f}"]
