"""State-space models: filters, smoothers, conditional SMC and inference for parameters.

Reference: Shestopaloff and Doucet, "Replica conditional sequential Monte Carlo".
"""

from ._conditional_smc import ConditionalSMC
from ._draws import Draws, autocorrelation_time
from ._filter import Filter, feynman_kac, particle_filter
from ._filter_results import FilterResult, FilterState
from ._forecast import forecast
from ._gibbs import particle_gibbs
from ._maximum import Maximum, maximum_likelihood
from ._model import Model, simulate, simulated
from ._parameters import parameter_model
from ._path_results import Paths
from ._paths import sample_paths
from ._pmmh import pmmh
from ._profiles import Profile
from ._series import as_arrays
from ._smc2 import smc2
from ._smoothing import smooth
from ._sweeps import SweepState

__all__ = [
    "ConditionalSMC",
    "Draws",
    "Filter",
    "FilterResult",
    "FilterState",
    "Maximum",
    "Model",
    "Paths",
    "Profile",
    "SweepState",
    "autocorrelation_time",
    "feynman_kac",
    "forecast",
    "maximum_likelihood",
    "parameter_model",
    "particle_filter",
    "particle_gibbs",
    "pmmh",
    "sample_paths",
    "simulate",
    "simulated",
    "smc2",
    "smooth",
]
