"""Gaussian orthant probabilities."""
