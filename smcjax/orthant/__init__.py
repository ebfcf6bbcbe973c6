"""Gaussian orthant probabilities, built from the public parts."""
