"""The benchmarks' plots."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Row, required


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
    _save(figure, folder, name)


def draw_boxes(
    folder: Path | None, name: str, panels: dict[str, dict[str, Any]], lines: dict[str, Any]
) -> None:
    """Save a panel of labelled box plots for each quantity, with a line at its right value."""
    if folder is None:
        return
    figure = _figure(4.8 * len(panels), 3.2)
    for axes, (title, boxes) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.boxplot(list(boxes.values()), tick_labels=list(boxes))
        axes.tick_params("x", labelrotation=45 if len(boxes) > 4 else 0)
        axes.set_title(title, fontsize="medium")
        if title in lines:
            axes.axhline(lines[title], color="C0", linewidth=0.8)
    _save(figure, folder, name)


def draw_ratios(folder: Path | None, name: str, rows: list[Row]) -> None:
    """Save a bar for each ratio. To the right of 1, smcjax is ahead."""
    if folder is None:
        return
    figure = _figure(7.2, 0.28 * len(rows) + 0.7)
    axes, labels = figure.subplots(), [row["work"] for row in rows]
    ratios = np.array([row["ratio"] ** (-1 if row["lower_is_better"] else 1) for row in rows])
    axes.barh(labels, ratios - 1, left=1)
    axes.set(xscale="log", xlabel="times as fast, or as efficient", xlim=(0.2, None))
    axes.invert_yaxis()
    _save(figure, folder, name)


def _save(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=80)


def _figure(width: float, height: float) -> Any:
    return required("matplotlib.figure").Figure(figsize=(width, height), layout="constrained")
