"""Approximate Bayesian computation: inference for a model that can only be simulated.

Reference: Lee, "On the choice of MCMC kernels for approximate Bayesian computation with SMC
samplers".
"""

from smcjax.abc._api import mcmc, population_monte_carlo, rejection, sample
from smcjax.abc._kernels import one_hit, r_hit, simple
from smcjax.abc._model import Model
from smcjax.abc._proposals import custom_proposal, random_walk
from smcjax.abc._result import Result

__all__ = [
    "Model",
    "Result",
    "custom_proposal",
    "mcmc",
    "one_hit",
    "population_monte_carlo",
    "r_hit",
    "random_walk",
    "rejection",
    "sample",
    "simple",
]
