"""Kernels: one Markov step that leaves the current target invariant."""

from smcjax.kernels._compose import cycle, mixture
from smcjax.kernels._hmc import hmc
from smcjax.kernels._independent import copula, independent
from smcjax.kernels._mala import mala
from smcjax.kernels._random_walk import random_walk

__all__ = ["copula", "cycle", "hmc", "independent", "mala", "mixture", "random_walk"]
