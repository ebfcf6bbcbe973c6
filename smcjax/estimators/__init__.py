"""Estimators of Monte Carlo variance from a single run, and estimators that recycle a run."""

from smcjax.estimators._chains import geyer, tukey_hanning
from smcjax.estimators._genealogy import genealogy
from smcjax.estimators._recycling import recycling

__all__ = ["genealogy", "geyer", "recycling", "tukey_hanning"]
