"""Conjugate counts from 1 to 1e8."""

from typing import Any

import numpy as np
from scipy import special

from benchmarks.gauntlet.forms import Parameters, Problem, Truth, log_uniform
from benchmarks.gauntlet.laws import Data, Law, law
from benchmarks.gauntlet.quadrature import NUM_DRAWS


def counts(rng: np.random.Generator, form: str) -> Problem:
    size, rows = log_uniform(rng, 1, 1e8), round(log_uniform(rng, 1, 1000))
    return (_poisson, _binomial, _multinomial)[rng.choice(3, p=[0.45, 0.4, 0.15])](
        rng, form, size, rows
    )


def _poisson(rng: np.random.Generator, form: str, size: float, rows: int) -> Problem:
    """A rate for each of a few groups, and perhaps an exposure for each row."""
    number = rng.integers(1, 5)
    group = rng.integers(number, size=rows)
    exposure = (
        log_uniform(rng, 1, 1e6) * rng.uniform(0.5, 1.5, rows)
        if rng.random() < 0.5
        else np.ones(rows)
    )
    rates = size / exposure.mean() * rng.uniform(0.3, 1, number)
    y = rng.poisson(rates[group] * exposure)
    shape = log_uniform(rng, 0.5, 20)
    scale = rates.mean() / shape * log_uniform(rng, 0.05, 100)
    shapes = shape + np.bincount(group, y, number)
    inverses = 1 / scale + np.bincount(group, exposure, number)
    log_z = np.sum(special.gammaln(shapes) - shapes * np.log(inverses))
    log_z -= number * (special.gammaln(shape) + shape * np.log(scale))
    log_z += np.sum(y * np.log(exposure) - special.gammaln(y + 1))
    draws = rng.gamma(shapes, 1 / inverses, (NUM_DRAWS, number))

    def likelihood(x: Parameters, xp: Any) -> Law:
        return law("poisson", x["rate"][..., group] * exposure)

    prior = law("gamma", np.full(number, shape), scale)
    description = f"{rows} Poisson counts near {size:.3g}, rate ~ {prior}"
    return Problem(
        description, form, {"rate": prior}, likelihood, Data(y), _exact(log_z, y, rate=draws)
    )


def _binomial(rng: np.random.Generator, form: str, size: float, rows: int) -> Problem:
    trials = np.ceil(size * rng.uniform(0.5, 1, rows)).astype(int)
    y = rng.binomial(trials, special.expit(rng.normal(0, 4)))
    first, second = log_uniform(rng, 0.5, 30, 2)
    later = first + y.sum(), second + (trials - y).sum()
    log_z = special.betaln(*later) - special.betaln(first, second)
    log_z -= np.sum(np.log(trials + 1) + special.betaln(y + 1, trials - y + 1))

    def likelihood(x: Parameters, xp: Any) -> Law:
        return law("binomial", trials, x["chance"][..., None])

    prior, truth = (
        law("beta", first, second),
        _exact(log_z, trials, chance=rng.beta(*later, NUM_DRAWS)),
    )
    description = f"{rows} binomial counts, {y.mean():.3g} of {trials.mean():.3g}, chance ~ {prior}"
    return Problem(description, form, {"chance": prior}, likelihood, Data(y), truth)


def _multinomial(rng: np.random.Generator, form: str, size: float, rows: int) -> Problem:
    total, weights = int(np.ceil(size)), log_uniform(rng, 0.5, 10, rng.integers(3, 9))
    y = rng.multinomial(total, rng.dirichlet(np.ones(weights.size)), min(rows, 20))
    later = weights + y.sum(axis=0)
    log_z = sum(
        s * (special.gammaln(x).sum() - special.gammaln(x.sum()))
        for s, x in ((1, later), (-1, weights))
    )
    log_z += len(y) * special.gammaln(total + 1) - special.gammaln(y + 1).sum()

    def likelihood(x: Parameters, xp: Any) -> Law:
        shares = x["shares"][..., None, :]
        return law("multinomial", total, shares / shares.sum(axis=-1, keepdims=True))

    description = f"{len(y)} multinomial counts of {total} in {weights.size} classes"
    truth = _exact(log_z, y, shares=rng.dirichlet(later, NUM_DRAWS))
    return Problem(
        description, form, {"shares": law("dirichlet", weights)}, likelihood, Data(y), truth
    )


def _exact(log_z: float, counts: np.ndarray, **draws: np.ndarray) -> Truth:
    """Its terms cancel in 64 bits too."""
    return Truth(log_z, np.finfo(float).eps * special.gammaln(2 + counts.sum()), draws)
