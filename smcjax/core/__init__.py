"""Numerics and plumbing that know nothing of models or samplers."""
