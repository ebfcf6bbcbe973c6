"""Weighted marginals and pairs."""

from typing import Any

import jax
import numpy as np

from .._backend import optional_module, to_numpy
from .._results import Result, check_posterior, quantiles
from ..ssm import Draws, FilterState
from ._panels import Names, check_run, chosen, finish, panels, plain, with_name

Sample = Result | Draws | FilterState

_TAIL = 0.002  # of the weight, left out at each end so that a heavy tail cannot hide the rest
_BINS = 40
_MAX_WHOLE_BINS = 100


def marginals(
    result: Sample, names: Names = None, *, axes: object = None, label: str | None = None
) -> np.ndarray:
    """A weighted histogram of each scalar, over the central 99.6% of its weight.

    Args:
        result: One run of `smcjax.sample`, of ABC, of a filter or of particle MCMC.
        names: Sites, or entries such as "beta[0]". By default up to 12 scalars.
        axes: One for each scalar. On those of an earlier call, scalars are matched by name, and
            by default only those that both results have are drawn.
        label: Its name in a legend.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model({"a": dist.Normal()}, lambda x: dist.Normal(x["a"]).log_prob(1.0))
        >>> smcjax.plots.marginals(smcjax.sample(jax.random.key(0), model))[0].get_xlabel()
        'a'
    """
    columns, weights = _weighted(result, names, default=12)
    shared = _panels_by_name(axes, columns)
    if shared and (names is None or len(shared) == len(columns)):
        axes = np.array(list(shared.values()))
        columns = {name: columns[name] for name in shared}
    axes = panels(axes, len(columns), 3 if len(columns) in (5, 6, 9) else 4, (2.8, 2.1))
    for own, (name, values) in zip(axes, columns.items(), strict=True):
        _histogram(own, values, weights, _edges(values, weights), label)
        own.set_xlabel(with_name(own.get_xlabel(), name))
    finish(axes[0], label)
    return axes


def pairs(
    result: Sample, names: Names = None, *, axes: Any = None, label: str | None = None
) -> np.ndarray:
    """A square of panels: marginals on the diagonal, and the weight of each pair below it.

    Args:
        result, label: As for `marginals`.
        names: Sites, or entries such as "beta[0]". By default up to 5 scalars.
        axes: A square of them.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal().expand([2]), lambda x: -(x.sum() ** 2))
        >>> smcjax.plots.pairs(smcjax.sample(jax.random.key(0), model)).shape
        (2, 2)
    """
    columns, weights = _weighted(result, names, default=5)
    count, labels, values = len(columns), list(columns), list(columns.values())
    if np.ndim(axes) == 2 and min(np.shape(axes)) >= count:
        axes = np.asarray(axes, object)[:count, :count]
    side = max(1.8, 4.4 / count)
    grid = panels(axes, count**2, count, (side, side), sharex="col").reshape(count, count)
    edges = [_edges(x, weights) for x in values]
    for (row, column), own in np.ndenumerate(grid):
        if column > row:
            own.set_axis_off()
            continue
        if column == row:
            colour = _histogram(own, values[row], weights, edges[row], label)
        else:
            bins = edges[column], edges[row]
            masses = np.histogram2d(values[column], values[row], bins, weights=weights)[0]
            _shade(own, bins, masses.T, colour)
            own.tick_params(labelleft=column == 0)
            own.set_ylabel("" if column else with_name(own.get_ylabel(), labels[row]))
        own.set_xlabel(with_name(own.get_xlabel(), labels[column]) if row == count - 1 else "")
    finish(grid[0, 0], label)
    return grid


def _panels_by_name(axes: object, columns: dict[str, np.ndarray]) -> dict[str, object]:
    """Those of the user's axes that already show one of these scalars."""
    given = np.ravel(np.asarray(axes, object))
    labelled = {own.get_xlabel(): own for own in given if hasattr(own, "get_xlabel")}
    return {name: labelled[plain(name)] for name in columns if plain(name) in labelled}


def _weighted(
    result: Sample, names: Names, default: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    check_run(result, Sample, "a sampler or a filter")
    check_posterior(result)
    if isinstance(result, Draws):
        columns = {k: x.ravel() for k, x in chosen(result.draws, 2, names, default).items()}
        weights = np.ones(jax.tree.leaves(columns)[0].size)
    else:
        columns, weights = chosen(result.particles, 1, names, default), to_numpy(result.weights)
    weights = weights.astype(np.float64)
    whole = {name: x.astype(int) for name, x in columns.items() if x.dtype.kind in "biu"}
    return columns | whole, weights / weights.sum()


def _edges(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    usable = np.isfinite(values) & (weights > 0)
    ends = (
        quantiles(values[usable], weights[usable], (_TAIL, 1 - _TAIL)) if usable.any() else (0, 0)
    )
    low, high = ends
    if values.dtype.kind == "i":
        width = 1 + (high - low) // _MAX_WHOLE_BINS
        return np.arange(low - 0.5, high + width, width)
    margin = 0.5 * max(abs(low), 1) * (low == high)
    return np.linspace(low - margin, high + margin, _BINS + 1)


def _histogram(
    axes: Any, values: np.ndarray, weights: np.ndarray, edges: np.ndarray, label: str | None
) -> Any:
    """Draw the density, and return its colour."""
    density = np.histogram(values.astype(np.float64), edges, weights=weights)[0] / np.diff(edges)
    colour = axes.stairs(density, edges, label=label).get_edgecolor()
    axes.stairs(density, edges, fill=True, color=colour, alpha=0.25, lw=0)
    axes.set_yticks([])
    axes.locator_params(axis="x", nbins=4, integer=values.dtype.kind == "i", min_n_ticks=1)
    return colour


def _shade(axes: Any, bins: tuple[np.ndarray, ...], masses: np.ndarray, colour: Any) -> None:
    """Opacity goes with the root of the weight, which keeps a minor mode in sight."""
    colours = optional_module("matplotlib.colors", "plots")
    clear_to_full = [colours.to_rgba(colour, alpha) for alpha in (0, 1)]
    shades = colours.LinearSegmentedColormap.from_list("weight", clear_to_full)
    axes.pcolormesh(*bins, np.sqrt(masses), cmap=shades, vmin=0, rasterized=True)
    axes.use_sticky_edges = False  # a mode at the edge would touch the frame
    axes.autoscale_view()
    axes.locator_params(axis="y", nbins=4)
