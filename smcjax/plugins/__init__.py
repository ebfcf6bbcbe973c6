"""Samplers for other packages, which find them through entry points."""
