"""Families of densities to fit to weighted particles, for `smcjax.kernels.independent`."""

from ._copula import copula
from ._defensive import defensive
from ._elliptical import Radial, gaussian, student_t
from ._mixture import Components, mixture
from ._preconditioner import KINDS, Preconditioner
from ._protocol import Density, Family

__all__ = ["copula", "defensive", "gaussian", "mixture", "student_t"]
