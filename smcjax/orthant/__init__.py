"""Gaussian orthant probabilities."""

from ._probability import orthant_probability
