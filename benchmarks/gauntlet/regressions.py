"""Regressions and hierarchies that are normal given one to three scales."""

from typing import Any

import numpy as np

from benchmarks.gauntlet.forms import Parameters, Problem, Truth, log_uniform
from benchmarks.gauntlet.laws import Data, Law, law
from benchmarks.gauntlet.quadrature import integrate

_MOST_ROWS, _MOST_ROWS_ON_HOST = 100_000, 1000


def regression(rng: np.random.Generator, form: str) -> Problem:
    most = _MOST_ROWS_ON_HOST if form == "host" else _MOST_ROWS
    rows = round(5 * (most / 5) ** rng.random() ** 2)
    design = _design(rng, rows)
    noise = log_uniform(rng, 1e-6, 1e9) if rng.random() < 0.6 else log_uniform(rng, 0.1, 10)
    natural = noise * log_uniform(rng, 0.3, 100) / np.append(1, design[:, 1:].std(axis=0))
    slopes = natural * rng.normal(size=natural.size)
    sizes = rng.integers(2, 6 if form == "host" else 13, rng.choice(3, p=[0.45, 0.4, 0.15]))
    groups = [rng.integers(size, size=rows) for size in sizes]
    scales = noise * np.append(1, log_uniform(rng, 0.05, 10, sizes.size))
    y = design @ slopes + noise * rng.normal(size=rows)
    for size, group, scale in zip(sizes, groups, scales[1:], strict=True):
        y += scale * rng.normal(size=size)[group]

    widths = {
        "tight": natural * log_uniform(rng, 0.1, 1),
        "wide": natural * log_uniform(rng, 1, 1e4),
        "regardless of units": np.full(natural.size, rng.choice([1, 10, 1000.0])),
        "flat": np.full(natural.size, np.inf),
    }
    kind = str(rng.choice(list(widths)[: 3 + (rows >= natural.size + 4)]))
    centred = form == "numpyro" and rng.random() < 0.6
    names = ["noise", *(f"scale{index}" for index in range(sizes.size))]
    laws = {name: _scale_prior(rng, scale) for name, scale in zip(names, scales, strict=True)}
    priors: dict[str, Any] = dict(laws)
    priors["slopes"] = (
        law("flat", natural.size) if kind == "flat" else law("normal", 0, widths[kind])
    )
    for name, zeros in zip(names[1:], map(np.zeros, sizes), strict=True):
        own = (
            (lambda x, a=name, z=zeros: law("normal", z, x[a]))
            if centred
            else law("normal", zeros, 1)
        )
        priors[f"{name}_effects"] = own

    def likelihood(x: Parameters, xp: Any) -> Law:
        mean = x["slopes"] @ design.T
        for name, group in zip(names[1:], groups, strict=True):
            mean = mean + x[f"{name}_effects"][..., group] * (1 if centred else x[name][..., None])
        return law("normal", mean, x["noise"][..., None])

    columns = np.hstack([design, *(np.eye(k)[x] for k, x in zip(sizes, groups, strict=True))])
    truth = _truth(rng, columns, y, widths[kind], sizes, laws, scales)
    description = (
        f"{rows} rows, {natural.size} slopes with {kind} priors, groups of {sizes.tolist()}"
        f"{' (centred)' * bool(centred and sizes.size)}, noise {noise:.3g} ~ {laws['noise']}"
    )
    return Problem(description, form, priors, likelihood, Data(y), truth)


def _design(rng: np.random.Generator, rows: int) -> np.ndarray:
    """An intercept, and columns that may be collinear, far from 0, and in any units."""
    count = rng.integers(min(6, rows - 2))
    columns = rng.normal(size=(rows, count))
    if count > 1 and rng.random() < 0.4:
        columns[:, 1] = columns[:, 0] + log_uniform(rng, 1e-3, 0.3) * columns[:, 1]
    if rng.random() < 0.6:
        columns += (rng.random(count) < 0.5) * log_uniform(rng, 1, 300, count)
        columns *= log_uniform(rng, 1e-6, 1e9, count)
    return np.hstack([np.ones((rows, 1)), columns])


def _scale_prior(rng: np.random.Generator, scale: float) -> Law:
    guess = scale * log_uniform(rng, 0.2, 100)
    laws = [law(x, guess) for x in ("half_normal", "half_cauchy", "exponential")]
    laws += [law("log_normal", np.log(guess), rng.uniform(0.5, 3)), law("gamma", 2.0, guess)]
    return laws[rng.integers(len(laws))]


def _truth(
    rng: np.random.Generator,
    columns: np.ndarray,
    y: np.ndarray,
    widths: np.ndarray,
    sizes: np.ndarray,
    laws: dict[str, Law],
    scales: np.ndarray,
) -> Truth:
    """Given the scales, the priors are further rows of a least-squares problem."""
    reduced, count = np.linalg.qr(np.column_stack([columns, y]), mode="r"), columns.shape[1]
    frozen, flat = [x.scipy() for x in laws.values()], np.isinf(widths)

    def solved(logs: np.ndarray) -> tuple[Any, np.ndarray]:
        own = np.exp(np.clip(logs, -200, 200))
        sds = np.hstack([np.tile(widths, (len(own), 1)), np.repeat(own[:, 1:], sizes, axis=1)])
        rows = np.concatenate(
            [reduced / own[:, :1, None], np.eye(count, count + 1) / sds[..., None]], 1
        )
        # Householder's method keeps the digits of small rows only if the large ones come first.
        order = np.argsort(
            -abs(rows[..., :-1] / np.linalg.norm(rows[..., :-1], axis=1)[:, None]).max(2)
        )
        return np.linalg.qr(np.take_along_axis(rows, order[..., None], 1), mode="r"), sds

    def log_density(logs: np.ndarray) -> np.ndarray:
        factor, sds = solved(logs)
        diagonal = abs(np.diagonal(factor, axis1=1, axis2=2))
        total = sum(x.logpdf(np.exp(own)) + own for x, own in zip(frozen, logs.T, strict=True))
        total = total - y.size * logs[:, 0] - (y.size - flat.sum()) * np.log(2 * np.pi) / 2
        total = total - np.log(sds[:, flat.sum() :]).sum(axis=1)
        return total - np.log(diagonal[:, :-1]).sum(axis=1) - diagonal[:, -1] ** 2 / 2

    largest = np.sqrt(np.mean(y**2))  # a scale may take up what a prior forbids the slopes
    starts = [scales, [x.median() for x in frozen], *np.where(np.eye(scales.size), largest, scales)]
    found = integrate(log_density, np.log(np.array(starts)), rng)
    factor = solved(found.draws)[0]
    noisy = factor[:, :-1, -1:] + rng.normal(size=(len(factor), count, 1))
    slopes = np.linalg.solve(factor[:, :-1, :-1], noisy)[:, : widths.size, 0]
    draws = dict(zip(laws, np.exp(found.draws).T, strict=True)) | {"slopes": slopes}
    return Truth(found.log_value, found.error, draws)
