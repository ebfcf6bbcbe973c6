"""Line plots, side by side."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import required


def draw(
    folder: Path | None,
    name: str,
    panels: dict[str, np.ndarray],
    x: str,
    y: str,
    places: dict[str, np.ndarray] | None = None,
) -> None:
    """Save a panel for each array, with a line for each of its columns, if there is a folder.

    With `places` along x, both scales are logarithmic.
    """
    if folder is None:
        return
    figure = _figure(3.6 * max(len(panels), 2), 2.6)
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, lines) in zip(row, panels.items(), strict=True):
        if places is None:
            axes.plot(lines, linewidth=0.6)
            axes.set_title(title, fontsize="medium")
        else:
            axes.loglog(places[title], lines, marker="o")
        axes.set_xlabel(x or title)
    row[0].set_ylabel(y)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=80)


def _figure(width: float, height: float) -> Any:
    return required("matplotlib.figure").Figure(figsize=(width, height), layout="constrained")
