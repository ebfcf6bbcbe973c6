"""Mixtures of unequal modes, bent and sheared by maps of known volume."""

from typing import Any

import numpy as np

from benchmarks.gauntlet.forms import Parameters, Problem, Truth, log_uniform
from benchmarks.gauntlet.laws import law
from benchmarks.gauntlet.quadrature import NUM_DRAWS


def mixture(rng: np.random.Generator, form: str) -> Problem:
    """The likelihood is a normalised density, and the prior a box that holds it."""
    dimension, count = int(rng.integers(2, 7)), int(rng.integers(1, 5))
    masses = rng.dirichlet(np.full(count, 1.5)) * 0.8 + 0.2 / count
    centres = rng.uniform(-4, 4, (count, dimension))
    widths = log_uniform(rng, 0.25, 0.8, (count, 1)) * log_uniform(
        rng, 0.7, 1.4, (count, dimension)
    )
    bend = np.eye(dimension)[1] * rng.choice([0, rng.uniform(0.05, 0.4)])
    shear = np.eye(dimension) + np.tril(rng.normal(0, 0.5, (dimension, dimension)), -1)
    units = log_uniform(rng, 1e-4, 1e6, dimension) if rng.random() < 0.5 else np.ones(dimension)
    unshear = np.linalg.inv(shear)
    peaks = np.log(masses) - np.log(widths * units * np.sqrt(2 * np.pi)).sum(axis=1)

    def likelihood(x: Parameters, xp: Any) -> Any:
        bent = (x["x"] / units) @ unshear.T
        straight = bent - bend * bent[..., :1] ** 2
        terms = peaks - xp.sum(((straight[..., None, :] - centres) / widths) ** 2, axis=-1) / 2
        top = terms.max(axis=-1)
        return top + xp.log(xp.exp(terms - top[..., None]).sum(axis=-1))

    labels = rng.choice(count, NUM_DRAWS, p=masses)
    straight = rng.normal(centres[labels], widths[labels])
    draws = (straight + bend * straight[:, :1] ** 2) @ shear.T * units
    margin = np.ptp(draws, axis=0) * rng.uniform(0.2, 1)
    low, high = draws.min(axis=0) - margin, draws.max(axis=0) + margin
    truth = Truth(-np.log(high - low).sum(), 1 / NUM_DRAWS, {"x": draws})
    description = f"{count} modes in {dimension} dimensions, bent by {bend[1]:.2g}"
    return Problem(description, form, {"x": law("uniform", low, high)}, likelihood, None, truth)
