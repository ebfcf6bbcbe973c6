"""Families of densities to fit to weighted particles, for `smcjax.kernels.independent`."""

from smcjax.densities._copula import copula
from smcjax.densities._defensive import defensive
from smcjax.densities._elliptical import gaussian, student_t
from smcjax.densities._mixture import mixture

__all__ = ["copula", "defensive", "gaussian", "mixture", "student_t"]
