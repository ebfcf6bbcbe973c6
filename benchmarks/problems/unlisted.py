"""Ten kinds of model that played no part in choosing the default, on simulated data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import deterministic, sample
from scipy import special

Data = dict[str, Any]
Simulated = tuple[Callable[[Data], None], Data]


def _ordinal(rng: np.random.Generator) -> Simulated:
    def model(data: Data) -> None:
        slopes = sample("slopes", dist.Normal(0.0, 2.5).expand([4]))
        ordered = dist.transforms.OrderedTransform()
        cuts = sample("cuts", dist.TransformedDistribution(dist.Normal(0, 5).expand([4]), ordered))
        raters = sample(
            "raters", dist.Normal(0.0, sample("tau", dist.HalfCauchy(2.5))).expand([15])
        )
        scores = data["x"] @ slopes + raters[data["rater"]]
        sample("y", dist.OrderedLogistic(scores, cuts), obs=data["y"])

    x, rater = rng.normal(size=(150, 4)), np.arange(150) % 15
    hidden = x @ [1, -0.5, 0, 0.3] + 0.3 * rng.normal(size=15)[rater] + rng.logistic(size=150)
    return model, {"x": x, "rater": rater, "y": np.searchsorted([-2, -0.5, 0.7, 2.5], hidden)}


def _survival(rng: np.random.Generator) -> Simulated:
    def model(data: Data) -> None:
        shape = sample("shape", dist.Gamma(1.0, 0.001))
        slopes = sample("slopes", dist.Normal(0.0, 100.0).expand([3]))
        spread = sample("precision", dist.Gamma(0.001, 0.001)) ** -0.5
        frailties = sample("frailties", dist.Normal(0.0, spread).expand([30]))
        log_rate = data["x"] @ slopes + frailties[data["patient"]]
        log_total = log_rate + shape * jnp.log(data["time"])
        log_hazard = log_total + jnp.log(shape / data["time"])
        numpyro.factor("times", data["seen"] * log_hazard - jnp.exp(log_total))

    patient = np.arange(90) % 30
    x = np.column_stack([np.ones(90), rng.uniform(20, 70, 30)[patient], patient % 2])
    rates = np.exp(x @ [-6, 0.02, -1] + 0.6 * rng.normal(size=30)[patient])
    time = (rng.exponential(size=90) / rates) ** (1 / 1.2)
    return model, {
        "x": x,
        "patient": patient,
        "time": np.minimum(time, 200),
        "seen": 1.0 * (time < 200),
    }


def _mixture(rng: np.random.Generator) -> Simulated:
    """Its labels can be switched, so only the sorted means can be compared with one chain's."""

    def model(data: Data) -> None:
        shares = sample("shares", dist.Dirichlet(jnp.ones(3)))
        means = sample("means", dist.Normal(0.0, 10.0).expand([3]))
        scales = sample("scales", dist.LogNormal(0.0, 1.0).expand([3]))
        deterministic("sorted_means", jnp.sort(means))
        law = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(means, scales))
        sample("y", law, obs=data["y"])

    labels = rng.choice(3, 150, p=[0.5, 0.3, 0.2])
    return model, {"y": rng.normal(np.array([-4, 0, 6])[labels], np.array([1, 0.5, 1.5])[labels])}


def _zero_inflated(rng: np.random.Generator) -> Simulated:
    def model(data: Data) -> None:
        slopes = sample("slopes", dist.Normal(0.0, 10.0).expand([3]))
        gates = sample("gates", dist.Normal(0.0, 2.5).expand([3]))
        counts = dist.NegativeBinomial2(
            jnp.exp(data["x"] @ slopes), sample("size", dist.Gamma(0.01, 0.01))
        )
        law = dist.ZeroInflatedDistribution(counts, gate_logits=data["x"] @ gates)
        sample("y", law, obs=data["y"])

    x = np.column_stack([np.ones(120), rng.normal(size=(120, 2))])
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(x @ [1.5, 0.5, -0.3])))
    return model, {"x": x, "y": counts * (rng.random(120) > special.expit(x @ [-1, 0.8, 0]))}


def _predators(rates: Any, first: Any, count: int) -> jax.Array:
    """The Lotka-Volterra equations on the log scale, by two midpoint steps a year."""

    def slope(logs: jax.Array) -> jax.Array:
        prey, predators = jnp.exp(logs)
        return jnp.stack([rates[0] - rates[1] * predators, rates[3] * prey - rates[2]])

    def advance(logs: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return logs + slope(logs + slope(logs) / 4) / 2, logs

    return jax.lax.scan(advance, jnp.log(first), length=2 * count)[1][::2]


def _ode(rng: np.random.Generator) -> Simulated:
    def model(data: Data) -> None:
        usual, doubt = jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])
        rates = sample("rates", dist.TruncatedNormal(usual, doubt, low=0.0))
        first = sample("first", dist.LogNormal(np.log(10), 1.0).expand([2]))
        noise = sample("noise", dist.LogNormal(-1.0, 1.0).expand([2]))
        sample("y", dist.LogNormal(_predators(rates, first, len(data["y"])), noise), obs=data["y"])

    logs = _predators(np.array([0.55, 0.028, 0.8, 0.024]), np.array([33.0, 6.0]), 20)
    return model, {"y": np.exp(rng.normal(logs, 0.25))}


def _spatial(rng: np.random.Generator) -> Simulated:
    """Counts on a grid, with a proper conditional autoregression."""

    def model(data: Data) -> None:
        level, link = sample("level", dist.Normal(0.0, 10.0)), sample("link", dist.Uniform())
        precision = sample("precision", dist.Gamma(0.5, 0.0005))
        flat = dist.ImproperUniform(dist.constraints.real, (), (len(data["y"]),))
        field, neighbours = sample("field", flat), data["neighbours"]
        degrees = neighbours.sum(axis=0)
        squares = degrees @ field**2 - link * field @ neighbours @ field
        logs = jnp.log(precision * degrees * (1 - link * data["spectrum"]) / (2 * np.pi))
        numpyro.factor("smoothness", (logs.sum() - precision * squares) / 2)
        sample("y", dist.Poisson(20 * jnp.exp(level + field)), obs=data["y"])

    places = np.indices((7, 7)).reshape(2, -1)
    neighbours = 1.0 * (np.abs(places[:, None] - places[..., None]).sum(axis=0) == 1)
    degrees = neighbours.sum(axis=0)
    covariance = np.linalg.inv(2 * (np.diag(degrees) - 0.9 * neighbours))
    y = rng.poisson(20 * np.exp(np.linalg.cholesky(covariance) @ rng.normal(size=49)))
    spectrum = np.linalg.eigvalsh(neighbours / np.sqrt(np.outer(degrees, degrees)))
    return model, {"neighbours": neighbours, "spectrum": spectrum, "y": y}


def _varying_slopes(rng: np.random.Generator) -> Simulated:
    def model(data: Data) -> None:
        centre = sample("centre", dist.Normal(0.0, 500.0).expand([2]))
        scales = sample("scales", dist.HalfCauchy(25.0).expand([2]))
        root = scales[:, None] * sample("correlation", dist.LKJCholesky(2, 2.0))
        own = sample("own", dist.MultivariateNormal(centre, scale_tril=root).expand([18]))
        mean = own[:, :1] + own[:, 1:] * jnp.arange(8)
        sample("y", dist.Normal(mean, sample("noise", dist.HalfCauchy(25.0))), obs=data["y"])

    own = rng.normal([250, 10], [25, 6], (18, 2))
    return model, {"y": rng.normal(own[:, :1] + own[:, 1:] * np.arange(8), 25)}


def _overdispersed(rng: np.random.Generator) -> Simulated:
    def model(data: Data) -> None:
        mean, size = sample("mean", dist.Uniform()), sample("size", dist.Pareto(1.0, 0.5))
        deterministic("log_size", jnp.log(size))
        law = dist.BetaBinomial(mean * size, (1 - mean) * size, data["trials"])
        sample("y", law, obs=data["y"])

    trials = rng.integers(10, 50, 40)
    return model, {"trials": trials, "y": rng.binomial(trials, rng.beta(2.4, 14, 40))}


def _periodic(rng: np.random.Generator) -> Simulated:
    """A sinusoid of unknown frequency at uneven times, with many false peaks."""

    def model(data: Data) -> None:
        frequency = sample("frequency", dist.LogUniform(0.01, 2.0))
        sizes = sample("sizes", dist.Normal(0.0, 5.0).expand([3]))
        angles = 2 * np.pi * frequency * data["t"]
        mean = sizes[0] + sizes[1] * jnp.sin(angles) + sizes[2] * jnp.cos(angles)
        sample("y", dist.StudentT(4.0, mean, sample("noise", dist.HalfNormal(5.0))), obs=data["y"])

    t = rng.uniform(-30, 30, 40)
    return model, {
        "t": t,
        "y": 1 + 2 * np.sin(2 * np.pi * 0.31 * t + 1) + 0.7 * rng.normal(size=40),
    }


def _local_level(rng: np.random.Generator) -> Simulated:
    def model(data: Data) -> None:
        drift, noise = (sample(x, dist.InverseGamma(0.01, 0.01)) ** 0.5 for x in ("drift", "noise"))
        walk = sample("walk", dist.GaussianRandomWalk(drift, len(data["y"])))
        sample(
            "y", dist.Normal(sample("first", dist.Normal(0.0, 100.0)) + walk, noise), obs=data["y"]
        )

    return model, {"y": 20 + np.cumsum(0.3 * rng.normal(size=80)) + rng.normal(size=80)}


_MAKERS = {
    "ordinal": _ordinal,
    "survival": _survival,
    "mixture": _mixture,
    "zero_inflated": _zero_inflated,
    "ode": _ode,
    "spatial": _spatial,
    "varying_slopes": _varying_slopes,
    "overdispersed": _overdispersed,
    "periodic": _periodic,
    "local_level": _local_level,
}
UNLISTED = tuple(_MAKERS)


def unlisted(name: str) -> Simulated:
    """The function and the data of one of `UNLISTED`."""
    return _MAKERS[name](np.random.default_rng(UNLISTED.index(name)))
