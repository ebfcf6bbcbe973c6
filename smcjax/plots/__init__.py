"""Plots of results, on Matplotlib axes. They need the `plots` extra.

Each draws on the axes that it is given, or on a new figure, and returns the axes.
"""

from ._posterior import marginals, pairs
from ._runs import evidence, stages
from ._series import bands

__all__ = ["bands", "evidence", "marginals", "pairs", "stages"]
