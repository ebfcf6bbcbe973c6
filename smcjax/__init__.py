"""Sequential Monte Carlo in JAX: a posterior and its evidence, with standard errors."""

from smcjax import abc, densities, estimators, kernels, moves, paths, phases, plots, ssm
from smcjax._api import Sampler, UnbiasedMean, batched, orthant_probability, sample, unbiased_mean
from smcjax._backend import VERSION
from smcjax._core import Flag, Status
from smcjax._models import (
    Model,
    Prior,
    from_estimator,
    from_numpyro,
    on_host,
    periodic,
    prior_transform,
)
from smcjax._results import (
    CrossValidation,
    History,
    Result,
    SamplingError,
    SamplingWarning,
    compare,
    pool,
)
from smcjax._running import Interrupted, cache_compilation, load, save
from smcjax._sampler import SMCState
from smcjax._validation import cross_validate

__all__ = [
    "CrossValidation",
    "Flag",
    "History",
    "Interrupted",
    "Model",
    "Prior",
    "Result",
    "SMCState",
    "Sampler",
    "SamplingError",
    "SamplingWarning",
    "Status",
    "UnbiasedMean",
    "abc",
    "batched",
    "cache_compilation",
    "compare",
    "cross_validate",
    "densities",
    "estimators",
    "from_estimator",
    "from_numpyro",
    "kernels",
    "load",
    "moves",
    "on_host",
    "orthant_probability",
    "paths",
    "periodic",
    "phases",
    "plots",
    "pool",
    "prior_transform",
    "sample",
    "save",
    "ssm",
    "unbiased_mean",
]
__version__ = VERSION
