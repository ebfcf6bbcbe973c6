"""Plots of results, on Matplotlib axes. They need the `plots` extra.

Each draws on the axes that it is given, or on a new figure, and returns the axes.
"""

from smcjax.plots._posterior import marginals, pairs
from smcjax.plots._runs import evidence, stages
from smcjax.plots._series import bands

__all__ = ["bands", "evidence", "marginals", "pairs", "stages"]
