"""Sequential Monte Carlo in JAX: a posterior and its evidence, with standard errors."""

from smcjax import abc, densities, estimators, kernels, moves, paths, phases, plots, ssm
from smcjax.core.status import Flag, Status
from smcjax.core.version import VERSION as __version__  # noqa: F401
from smcjax.io.results import load, save
from smcjax.models.estimated import from_estimator
from smcjax.models.host import on_host
from smcjax.models.model import Model
from smcjax.models.numpyro_bridge import from_numpyro
from smcjax.models.prior import Prior
from smcjax.orthant.probability import orthant_probability
from smcjax.sampler.api import Sampler, sample
from smcjax.sampler.batching import batched
from smcjax.sampler.comparison import compare
from smcjax.sampler.coupling import UnbiasedMean, unbiased_mean
from smcjax.sampler.driver import Interrupted
from smcjax.sampler.pooling import pool
from smcjax.sampler.reporting import SamplingError, SamplingWarning
from smcjax.sampler.result import Result
from smcjax.sampler.state import History, SMCState

__all__ = [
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
    "compare",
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
    "phases",
    "plots",
    "pool",
    "sample",
    "save",
    "ssm",
    "unbiased_mean",
]
