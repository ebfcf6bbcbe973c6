"""Approximate Bayesian computation: inference for a model that can only be simulated.

Reference: Lee, "On the choice of MCMC kernels for approximate Bayesian computation with SMC
samplers".
"""

from ._api import mcmc, population_monte_carlo, rejection, sample
from ._comparison import Comparison, compare
from ._kernels import one_hit, r_hit, simple
from ._model import Model
from ._proposals import custom_proposal, random_walk
from ._result import Result
from ._summaries import learn_summary

__all__ = [
    "Comparison",
    "Model",
    "Result",
    "compare",
    "custom_proposal",
    "learn_summary",
    "mcmc",
    "one_hit",
    "population_monte_carlo",
    "r_hit",
    "random_walk",
    "rejection",
    "sample",
    "simple",
]
