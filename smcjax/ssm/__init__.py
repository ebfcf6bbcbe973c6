"""State-space models: filters, smoothers, conditional SMC and inference for parameters.

Reference: Shestopaloff and Doucet, "Replica conditional sequential Monte Carlo".
"""

from smcjax.ssm._draws import Draws
from smcjax.ssm._filter import Filter, feynman_kac, particle_filter
from smcjax.ssm._filter_results import FilterResult, FilterState
from smcjax.ssm._gibbs import particle_gibbs
from smcjax.ssm._mixing import autocorrelation_time
from smcjax.ssm._model import Model, simulate
from smcjax.ssm._parameters import parameter_model, smc2
from smcjax.ssm._path_results import Paths
from smcjax.ssm._paths import sample_paths
from smcjax.ssm._pmmh import pmmh
from smcjax.ssm._smoothing import smooth

__all__ = [
    "Draws",
    "Filter",
    "FilterResult",
    "FilterState",
    "Model",
    "Paths",
    "autocorrelation_time",
    "feynman_kac",
    "parameter_model",
    "particle_filter",
    "particle_gibbs",
    "pmmh",
    "sample_paths",
    "simulate",
    "smc2",
    "smooth",
]
