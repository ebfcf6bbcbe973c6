"""One to three parameters, with any family as the prior and as the likelihood."""

from typing import Any

import numpy as np
from scipy import special

from benchmarks.gauntlet.forms import Parameters, Problem, Truth, log_uniform
from benchmarks.gauntlet.laws import Data, Law, law
from benchmarks.gauntlet.quadrature import integrate

_LOCATED = "normal", "cauchy", "laplace", "logistic"  # which NumPyro can truncate
_CENSORABLE = "normal", "logistic", "exponential", "weibull", "log_normal"
_ROLES = {
    **dict.fromkeys((*_LOCATED, "gumbel"), ("location", "scale")),
    "student_t": ("freedom", "location", "scale"),
    "log_normal": ("log_location", "log_scale"),
    "gamma": ("shape", "scale"),
    "inverse_gamma": ("shape", "scale"),
    "weibull": ("scale", "shape"),
    "exponential": ("scale",),
    "beta": ("shape", "other_shape"),
    "poisson": ("mean",),
    "negative_binomial": ("mean", "shape"),
    "bernoulli": ("chance",),
}


def families(rng: np.random.Generator, form: str) -> Problem:
    family = str(rng.choice([*_ROLES, *_LOCATED[:1] * 2]))
    values = _true_values(rng, _ROLES[family])
    free = [x for x in values if rng.random() < 0.8] or [next(reversed(values))]
    far = str(rng.choice(free)) if rng.random() < 0.35 else None
    priors = {name: _prior(rng, name, values, name == far) for name in free}
    data, treatment = _data(rng, law(family, *values.values()))

    def likelihood(x: Parameters, xp: Any) -> Law:
        return law(family, *(x[k][..., None] if k in free else v for k, v in values.items()))

    frozen = [x.scipy() for x in priors.values()]

    def constrained(points: np.ndarray) -> tuple[Parameters, Any]:
        pairs = [_constrained(x, own) for x, own in zip(frozen, points.T, strict=True)]
        return dict(zip(free, (x for x, _ in pairs), strict=True)), sum(x for _, x in pairs)

    def log_density(points: np.ndarray) -> np.ndarray:
        x, log_prior = constrained(points)
        return log_prior + data.log_likelihood(likelihood(x, np))

    pairs = [(_free(x, values[k]), _free(x, x.median())) for x, k in zip(frozen, free, strict=True)]
    starts = np.stack(np.meshgrid(*pairs), axis=-1).reshape(-1, len(free))
    found = integrate(log_density, starts, rng)
    laws = ", ".join(f"{k} ~ {x}{' (far)' * (k == far)}" for k, x in priors.items())
    description = f"{data.values.size} {treatment} of {law(family, *values.values())}; {laws}"
    truth = Truth(found.log_value, found.error, constrained(found.draws)[0])
    return Problem(description, form, dict(priors), likelihood, data, truth)


def _true_values(rng: np.random.Generator, roles: tuple[str, ...]) -> dict[str, float]:
    unit = log_uniform(rng, 1e-6, 1e9) if rng.random() < 0.5 else log_uniform(rng, 0.1, 10)
    values = {
        "location": unit * rng.normal() * rng.choice([1, 1, 30, 1000]),
        "scale": unit,
        "log_location": np.log(unit),
        "log_scale": log_uniform(rng, 0.05, 2),
        "shape": log_uniform(rng, 0.5, 30),
        "other_shape": log_uniform(rng, 0.5, 30),
        "freedom": log_uniform(rng, 2, 30),
        "mean": log_uniform(rng, 0.3, 1e5),
        "chance": rng.beta(1, 1),
    }
    return {role: float(values[role]) for role in roles}


def _prior(rng: np.random.Generator, role: str, values: dict[str, float], far: bool) -> Law:
    value = values[role]
    if role == "chance":
        return law("beta", *log_uniform(rng, 0.3, 200 if far else 5, 2))
    if role.endswith("location"):
        width = values[role.replace("location", "scale")] * log_uniform(
            rng, 0.3, 30 if far else 1e3
        )
        middle = value + width * (rng.choice([-1, 1]) * rng.uniform(5, 15) if far else rng.normal())
        bounds = value - width * rng.uniform(0.1, 3), value + width * rng.uniform(0.1, 3)
        laws = [law(x, middle, width) for x in (*_LOCATED, "normal")]
        laws += [law("student_t", 4.0, middle, width), law("uniform", *bounds)]
        laws += [law("truncated_normal", middle, width, *bounds)]
    else:
        guess = value * (
            log_uniform(rng, 5, 30) ** rng.choice([-1, 1]) if far else log_uniform(rng, 0.5, 10)
        )
        shape, low = log_uniform(rng, 0.5, 10), value * log_uniform(rng, 1e-3, 0.7)
        laws = [law(x, guess) for x in ("half_normal", "half_cauchy", "exponential")]
        laws += [law("gamma", shape, guess / shape), law("inverse_gamma", shape, guess * shape)]
        laws += [law("log_normal", np.log(guess), shape**-0.5), law("weibull", guess, shape**0.5)]
        laws += [
            law("log_uniform", low, value * log_uniform(rng, 2, 1e3)),
            law("pareto", low, shape),
        ]
        laws += [law("uniform", 0.0, value * log_uniform(rng, 2, 1e6))]
    return laws[rng.integers(len(laws))]


def _data(rng: np.random.Generator, true: Law) -> tuple[Data, str]:
    frozen, shares = true.scipy(), rng.uniform(0.001, 0.999, round(log_uniform(rng, 4, 60)))
    values, lot = frozen.ppf(shares), rng.random()
    values = values.astype(int) if hasattr(frozen.dist, "pmf") else values
    if true.family in _LOCATED and lot < 0.35:
        cut = rng.uniform(0.02, 0.8)
        return Data(frozen.ppf(cut + (1 - cut) * shares), low=frozen.ppf(cut)), "truncated draws"
    if true.family in _CENSORABLE and lot < 0.6:
        limit = frozen.ppf(rng.uniform(0.5, 0.95))
        return Data(np.minimum(values, limit), censored=values > limit), "censored draws"
    if lot > 0.85:
        present = np.arange(values.size) % 4 != 1
        gap = 0 if values.dtype.kind == "i" else np.nan
        return Data(np.where(present, values, gap), present=present), "draws, some missing,"
    return Data(values), "draws"


def _constrained(prior: Any, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value, and the log density of the free number."""
    low, high = prior.support()
    if np.isfinite(high):
        value = low + (high - low) * special.expit(free)
        log_slope = np.log(high - low) + special.log_expit(free) + special.log_expit(-free)
    else:
        value, log_slope = (low + np.exp(free), free) if np.isfinite(low) else (free, 0)
    return value, prior.logpdf(value) + log_slope


def _free(prior: Any, value: float) -> float:
    low, high = prior.support()
    if np.isfinite(high):
        return special.logit((value - low) / (high - low))
    return np.log(value - low) if np.isfinite(low) else value
