"""Paths: which targets lead from the prior to the posterior, and in what order."""

from ._custom import CustomPath, custom
from ._data import DataTempering, PartialPosterior, data_tempering
from ._growing import Growing, growing
from ._levels import Level, Levels, levels
from ._protocol import Advance, Fault, Path, PathWrapper, Target, measure_of
from ._steps import ess_step, stepped
from ._tempering import Tempered, Tempering, tempering

__all__ = ["custom", "data_tempering", "growing", "levels", "tempering"]
