"""The states of a state-space model against time."""

from typing import Any

import jax
import numpy as np

from .._backend import PyTree, check
from .._results import Outcome, check_posterior, quantiles
from ..ssm import FilterResult, Paths, as_arrays
from ._panels import Names, chosen, finish, panels, with_name


def bands(
    result: FilterResult | Paths | PyTree,
    names: Names = None,
    *,
    level: float = 0.9,
    axes: object = None,
    label: str | None = None,
) -> np.ndarray:
    """The median of each scalar of the state against time, within a central band.

    Args:
        result: A filter that was run with `history=True`, for filtering bands. For smoothing
            bands, the result of `ssm.sample_paths`, or arrays by [path, time, ...], as from
            `ssm.smooth`.
        names: Parts of the state, or entries such as "x[0]". By default up to 4 scalars.
        level: The probability within the band.
        axes: One for each scalar, such as those of an earlier call.
        label: Its name in a legend.

    Example:
        >>> import jax, smcjax
        >>> from numpyro.distributions import Normal
        >>> from smcjax import ssm
        >>> model = ssm.Model(Normal, lambda x, t: Normal(x), lambda x, t: Normal(x))
        >>> result = ssm.particle_filter(jax.random.key(0), model, [1.0, 2.0], history=True)
        >>> smcjax.plots.bands(result)[0].get_xlabel()
        'time'
    """
    tail = (1 - check.fraction("level", level)) / 2
    states, weights = _by_time(result)
    columns = chosen(states, 2, names, default=4)
    axes = panels(axes, len(columns), 1, (8.0, max(1.7, 3.0 / len(columns))), sharex=True)
    for own, (name, values) in zip(axes, columns.items(), strict=True):
        rows = zip(values, np.broadcast_to(weights, values.shape), strict=True)
        low, median, high = np.array([quantiles(*row, (tail, 0.5, 1 - tail)) for row in rows]).T
        (line,) = own.plot(median, label=label)
        own.fill_between(
            np.arange(len(values)), low, high, color=line.get_color(), alpha=0.25, lw=0
        )
        own.set_ylabel(with_name(own.get_ylabel(), name))
    axes[-1].set_xlabel("time")
    finish(axes[0], label)
    return axes


def _by_time(result: object) -> tuple[PyTree, Any]:
    """States by [time, draw, ...], and their weights."""
    if isinstance(result, Outcome):
        result._check_readable("A plot")
        if not isinstance(result, FilterResult | Paths):
            raise TypeError(f"result must hold states by time, but is a {type(result).__name__}.")
        check_posterior(result)
    if isinstance(result, FilterResult):
        if result.history is None:
            raise ValueError("result holds no history; run the filter with history=True.")
        return result.history.particles, np.exp(np.asarray(result.history.log_weights, np.float64))
    if isinstance(result, Paths):
        if not result._keeps_time:
            raise ValueError("What keep stored of the paths has no axis of time; leave keep out.")
        result = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), result.paths)
    paths = as_arrays("result", result)
    if any(x.ndim < 2 or not x.size or x.shape[1] < 2 for x in jax.tree.leaves(paths)):
        shapes = jax.tree.map(np.shape, paths)
        raise ValueError(
            f"result has shape {shapes}; index it by [path, time, ...], with at least two times. "
            "Pass the result of ssm.sample_paths whole, and not its paths."
        )
    return jax.tree.map(lambda x: np.asarray(x).swapaxes(0, 1), paths), 1.0
