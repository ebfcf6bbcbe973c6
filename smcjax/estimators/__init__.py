"""Estimators of Monte Carlo variance from a single run."""

from smcjax.estimators._chains import geyer, tukey_hanning
from smcjax.estimators._genealogy import genealogy

__all__ = ["genealogy", "geyer", "tukey_hanning"]
