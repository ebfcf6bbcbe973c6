"""Paths: which targets lead from the prior to the posterior, and in what order."""

from smcjax.paths._custom import custom
from smcjax.paths._data import data_tempering
from smcjax.paths._growing import growing
from smcjax.paths._levels import levels
from smcjax.paths._tempering import tempering

__all__ = ["custom", "data_tempering", "growing", "levels", "tempering"]
