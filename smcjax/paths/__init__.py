"""Paths: which targets lead from the prior to the posterior, and in what order."""

from smcjax.paths._tempering import tempering

__all__ = ["tempering"]
