"""Axes to draw on, and the scalars that they are to show."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import PyTree, optional_module
from .._results import Outcome, scalars

Names = str | Sequence[str] | None


def panels(
    axes: object, count: int, columns: int, size: tuple[float, float], **options: object
) -> np.ndarray:
    """The user's axes, or a new figure's, each of this size in inches, as a flat array."""
    pyplot = optional_module("matplotlib.pyplot", "plots")
    if axes is not None:
        given = np.ravel(np.asarray(axes, object))
        if not all(isinstance(x, pyplot.Axes) for x in given):
            raise TypeError("axes must be Matplotlib axes, such as plt.subplots()[1].")
        if given.size < count:
            raise ValueError(f"axes holds {given.size} axes, but this plot has {count} panels.")
        return given[:count]
    columns = min(columns, count)
    rows = -(-count // columns)
    inches = size[0] * columns, size[1] * rows
    figure = pyplot.figure(figsize=inches, layout="constrained")
    made = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for spare in made[count:]:
        spare.remove()
    return made[:count]


def chosen(tree: PyTree, leading: int, names: Names, default: int) -> dict[str, np.ndarray]:
    """The scalars of these sites or labels. By default the first few, shared among the sites."""
    columns = list(scalars(tree, leading))
    if names is None:
        sites = [site for site, _, _ in columns]
        starts = {site: index for index, site in reversed(list(enumerate(sites)))}
        ranked = sorted(range(len(sites)), key=lambda index: index - starts[sites[index]])
        return dict(columns[index][1:] for index in sorted(ranked[:default]))
    found: dict[str, np.ndarray] = {}
    for name in [names] if isinstance(names, str) else names:
        own = {label: values for site, label, values in columns if name in (site, label)}
        if not own:
            known = list(dict.fromkeys(site for site, _, _ in columns))
            raise ValueError(f"names has {name!r}; use one of {known}, or an entry such as 'x[0]'.")
        found |= own
    if not found:
        raise ValueError("names is empty; leave it out to show the first few scalars.")
    return found


def check_run(result: Any, kind: Any, example: str) -> None:
    """Refuse anything but one run of this kind."""
    if not isinstance(result, kind):
        raise TypeError(f"result must come from {example}, but is a {type(result).__name__}.")
    if isinstance(result, Outcome):
        result._check_readable("A plot")


def plain(name: str) -> str:
    """A site's name, which Matplotlib must not read as mathematics."""
    return name.replace("$", r"\$")


def with_name(label: str, name: str) -> str:
    """An axis's label, with this scalar's name beside those of any others that it shows."""
    return " / ".join(dict.fromkeys([*filter(None, label.split(" / ")), plain(name)]))


def finish(axes: Any, label: str | None) -> None:
    """Add a legend, if the user labelled the plot."""
    if label is not None:
        axes.legend(frameon=False)
