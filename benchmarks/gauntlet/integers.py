"""Indicators, change points, labelled mixtures and hidden chains."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import smcjax
from benchmarks.gauntlet.forms import Parameters, Truth, log_uniform
from benchmarks.gauntlet.quadrature import NUM_DRAWS, integrate
from benchmarks.problems.discrete import log_marginal


@dataclass
class Written:
    """A problem whose form is "numpyro", "model" or "host"."""

    description: str
    form: str
    model: Callable[[], smcjax.Model]
    truth: Truth


def indicators(rng: np.random.Generator, form: str) -> Written:
    """Each slope is switched off, or else given a narrow prior, by its own indicator."""
    rows, count = round(log_uniform(rng, 20, 400)), int(rng.integers(1, 10))
    lags = abs(np.arange(count) - np.arange(count)[:, None])
    correlation = rng.choice([0, rng.uniform(0.3, 0.97)])
    x = rng.multivariate_normal(np.zeros(count), correlation**lags, rows)
    units = log_uniform(rng, 1e-3, 1e4, count) if rng.random() < 0.5 else np.ones(count)
    x, noise = (
        (x + (rng.random() < 0.3) * rng.uniform(0, 8, count)) * units,
        log_uniform(rng, 0.01, 100),
    )
    slopes = (rng.random(count) < 0.5) * rng.normal(0, 5 / np.sqrt(rows), count) * noise / units
    y = x @ slopes + noise * rng.normal(3, size=rows)
    wide, chance = noise / units * log_uniform(rng, 0.5, 100), rng.uniform(0.1, 0.6)
    spike = rng.choice([0, log_uniform(rng, 1e-3, 0.03)]) if form == "numpyro" else 0
    level, scale = 100 * noise, noise * log_uniform(rng, 0.5, 20)

    subsets = np.array(list(itertools.product([0, 1], repeat=count)))
    logs = np.log(y.std()) + np.linspace(-5, 1.5, 800)
    prior = stats.halfnorm.logpdf(np.exp(logs), 0, scale) + logs + np.log(logs[1] - logs[0])
    designs = (np.c_[np.full(rows, level), x * wide * np.where(on, 1, spike)] for on in subsets)
    terms = np.array([log_marginal(own, y, 1, np.exp(logs)) for own in designs]) + prior
    terms += stats.bernoulli.logpmf(subsets, chance).sum(axis=1)[:, None]
    total, (on, places) = _drawn(rng, terms)
    truth = Truth(total, 1e-4, {"on": subsets[on], "noise": np.exp(logs[places])})
    priors = {
        "on": dist.Bernoulli(np.full(count, chance)),
        "level": dist.Normal(0, level),
        "noise": dist.HalfNormal(scale),
    }

    def law(own: Parameters) -> dist.Distribution:
        return dist.Normal(
            own["level"] + x @ (own["b"] * (1 if spike else own["on"])), own["noise"]
        )

    def function(y: np.ndarray) -> None:
        own = {name: sample(name, prior) for name, prior in priors.items()}
        own["b"] = sample("b", dist.Normal(0, wide * jnp.where(own["on"], 1, spike or 1)))
        sample("y", law(own), obs=y)

    def model() -> smcjax.Model:
        if form == "numpyro":
            return smcjax.from_numpyro(function, y)
        return smcjax.Model(priors | {"b": dist.Normal(0, wide)}, lambda own: law(own).log_prob(y))

    description = (
        f"{count} indicators, {rows} rows, correlation {correlation:.2g}, spike {spike:.2g}"
    )
    return Written(description, "numpyro" if form == "numpyro" else "model", model, truth)


def change_points(rng: np.random.Generator, form: str) -> Written:
    """Poisson counts whose rate changes once or twice, or perhaps not at all."""
    size, count = round(log_uniform(rng, 15, 300)), int(rng.integers(1, 3))
    usual, times = log_uniform(rng, 0.5, 1e4), np.arange(size)
    rates = usual * np.exp(
        rng.normal(0, min(log_uniform(rng, 1, 30) / np.sqrt(usual * size), 1), 3)
    )
    y = rng.poisson(rates[np.sum(times >= rng.integers(1, size, (count, 1)), axis=0)])
    shape, rate = (shape := log_uniform(rng, 0.3, 3)), shape / usual / log_uniform(rng, 0.3, 30)

    points = np.array(list(itertools.product(range(1, size), repeat=count)))
    edges = np.pad(np.sort(points), ((0, 0), (1, 1)), constant_values=(0, size))
    shapes, rates = shape + np.diff(np.append(0, np.cumsum(y))[edges]), rate + np.diff(edges)
    terms = special.gammaln(shapes) - shapes * np.log(rates) + shape * np.log(rate)
    terms = np.sum(terms - special.gammaln(shape), axis=1) - special.gammaln(y + 1).sum()
    total, (drawn,) = _drawn(rng, terms - np.log(len(points)))
    draws = {"points": points[drawn], "rates": rng.gamma(shapes[drawn], 1 / rates[drawn])}
    priors = {
        "points": dist.DiscreteUniform(1, size - 1).expand([count]),
        "rates": dist.Gamma(shape, rate).expand([count + 1]),
    }

    def means(own: Parameters) -> Any:
        return own["rates"][(times >= own["points"][:, None]).sum(axis=0)]

    def function(y: np.ndarray) -> None:
        sample("y", dist.Poisson(means({k: sample(k, x) for k, x in priors.items()})), obs=y)

    def on_host(own: Parameters) -> float:
        return np.sum(special.xlogy(y, rates := means(own)) - rates) - constant

    constant, makers = (
        special.gammaln(y + 1).sum(),
        {
            "numpyro": lambda: smcjax.from_numpyro(function, y),
            "host": lambda: smcjax.Model(priors, smcjax.on_host(on_host)),
            "model": lambda: smcjax.Model(priors, lambda own: dist.Poisson(means(own)).log_prob(y)),
        },
    )
    form = form if form in makers else "model"
    description = f"{count} change points among {size} counts near {usual:.3g}"
    return Written(description, form, makers[form], Truth(total, 1e-6, draws))


def labels(rng: np.random.Generator, form: str) -> Written:
    """Two normals with a label for each row, whose priors may be the same."""
    form = "model" if form == "model" else "numpyro"
    rows, unit = (
        round(log_uniform(rng, 8, 25 if form == "model" else 500)),
        log_uniform(rng, 1e-3, 1e3),
    )
    gap, share = rng.uniform(1.5, 8), rng.uniform(0.2, 0.5)
    y = unit * (gap * (rng.random(rows) < share) + rng.normal(size=rows))
    centres, width = unit * rng.choice([0, 1]) * np.array([0, gap]), unit * log_uniform(rng, 2, 10)
    priors = {"share": dist.Beta(3.0, 3.0), "means": dist.Normal(centres, width)}

    def log_density(points: np.ndarray) -> np.ndarray:
        means, log_shares = points[:, :2] * unit, special.log_expit(points[:, 2:] * [-1, 1])
        terms = log_shares[..., None] - ((y - means[..., None]) / unit) ** 2 / 2
        total = np.logaddexp(terms[:, 0], terms[:, 1]).sum(axis=1) - rows * np.log(
            unit * (2 * np.pi) ** 0.5
        )
        total += stats.norm.logpdf(means, centres, width).sum(axis=1) + 2 * np.log(unit)
        return total + 3 * log_shares.sum(axis=1) - special.betaln(3, 3)

    odds = special.logit(share)
    found = integrate(log_density, np.array([[0, gap, odds], [gap, 0, -odds]]), rng)
    draws = {"means": unit * found.draws[:, :2], "share": special.expit(found.draws[:, 2])}

    def function(y: np.ndarray) -> None:
        share, means = (sample(name, prior) for name, prior in priors.items())
        with plate("rows", rows):
            sample("y", dist.Normal(means[sample("label", dist.Bernoulli(share))], unit), obs=y)

    def terms(own: Parameters) -> Any:
        odds = jnp.where(own["label"], own["share"], 1 - own["share"]) * 2
        return dist.Normal(own["means"][own["label"]], unit).log_prob(y) + jnp.log(odds)

    def model() -> smcjax.Model:
        if form == "numpyro":
            return smcjax.from_numpyro(function, y)
        return smcjax.Model(priors | {"label": dist.Bernoulli(np.full(rows, 0.5))}, terms)

    description = f"{rows} rows from two normals, {gap:.2g} widths apart"
    return Written(description, form, model, Truth(found.log_value, found.error, draws))


def hidden_chain(rng: np.random.Generator, form: str) -> Written:
    """Its states have known means. The noise and the probability of staying are unknown."""
    size, count = round(log_uniform(rng, 20, 200)), int(rng.integers(2, 4))
    means, noise = np.arange(count) * log_uniform(rng, 1e-2, 1e3), log_uniform(rng, 0.15, 0.7)
    jumps = (rng.random(size) < rng.uniform(0.03, 0.4)) * rng.integers(1, count, size)
    y = rng.normal(means[np.cumsum(jumps) % count], noise * means[1])

    def log_density(points: np.ndarray) -> np.ndarray:
        stay, noises = special.expit(points[:, :1]), np.exp(points[:, 1:])
        total = special.log_expit(points[:, :1] * [1, -1]).sum(axis=1)
        total += stats.norm.logpdf(points[:, 1], np.log(means[1]))
        masses = np.full((1, count), 1 / count)
        for reading in y:
            masses = masses * stay + (1 - masses) * (1 - stay) / (count - 1)
            masses = masses * np.exp(-(((reading - means) / noises) ** 2) / 2) / noises
            total += np.log(masses.sum(axis=1) / np.sqrt(2 * np.pi))
            masses /= masses.sum(axis=1, keepdims=True)
        return total

    found = integrate(log_density, np.array([[1, np.log(noise * means[1])]]), rng)
    draws = {"stay": special.expit(found.draws[:, 0]), "noise": np.exp(found.draws[:, 1])}
    begins_outside = rng.random() < 0.5

    def function(y: np.ndarray) -> None:
        stay, noise = (
            sample("stay", dist.Uniform()),
            sample("noise", dist.LogNormal(np.log(means[1]))),
        )
        moves = jnp.where(jnp.eye(count), stay, (1 - stay) / (count - 1))

        def step(chances: Any, reading: Any) -> tuple[Any, None]:
            state = sample("state", dist.Categorical(chances))
            sample("y", dist.Normal(jnp.asarray(means)[state], noise), obs=reading)
            return moves[state], None

        even = jnp.full(count, 1 / count)
        scan(step, moves[sample("first", dist.Categorical(even))] if begins_outside else even, y)

    description = f"{count} states at {size} times, noise {noise:.2g} of their gaps"
    truth = Truth(found.log_value, found.error, draws)
    return Written(description, "numpyro", lambda: smcjax.from_numpyro(function, y), truth)


def _drawn(rng: np.random.Generator, terms: np.ndarray) -> tuple[float, tuple[np.ndarray, ...]]:
    """The log of their sum, and indices drawn in proportion to them."""
    places = rng.choice(terms.size, NUM_DRAWS, p=special.softmax(terms.ravel()))
    return special.logsumexp(terms), np.unravel_index(places, terms.shape)
