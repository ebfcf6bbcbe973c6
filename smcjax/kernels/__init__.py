"""Kernels: one Markov step that leaves the current target invariant."""

from smcjax.kernels._compose import cycle, mixture
from smcjax.kernels._hmc import hmc
from smcjax.kernels._independent import copula, independent
from smcjax.kernels._mala import mala
from smcjax.kernels._random_walk import random_walk
from smcjax.kernels._user import gibbs, metropolis

__all__ = [
    "copula",
    "cycle",
    "gibbs",
    "hmc",
    "independent",
    "mala",
    "metropolis",
    "mixture",
    "random_walk",
]
