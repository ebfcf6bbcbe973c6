"""Models that people wait for: differential equations, a Gaussian process, wide or tall data."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro import deterministic, sample
from scipy import special

from benchmarks.data import data_file
from benchmarks.harness import required
from benchmarks.problems.applied import Applied, Data


def _lynx(data: Data) -> None:
    def slopes(state: jax.Array, _: jax.Array, rates: jax.Array) -> jax.Array:
        (hares, lynxes), (a, b, c, d) = state, rates
        return jnp.stack([(a - b * lynxes) * hares, (d * hares - c) * lynxes])

    centres, widths = jnp.array([1.0, 0.05, 1.0, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])
    rates = sample("rates", dist.TruncatedNormal(centres, widths, low=0.0))
    first = sample("first", dist.LogNormal(np.log(10.0), 1.0).expand([2]))
    times = jnp.arange(float(len(data["y"])))
    states = odeint(slopes, first, times, rates, rtol=1e-6, atol=1e-5, mxstep=1000)
    sigma = sample("sigma", dist.LogNormal(-1.0, 1.0).expand([2]))
    sample("y", dist.LogNormal(jnp.log(states), sigma), obs=data["y"])


def _exact_gp(data: Data) -> None:
    var, length, noise = (sample(x, dist.LogNormal(0.0, 10.0)) for x in ("var", "length", "noise"))
    gaps = (data["x"][:, None] - data["x"]) / length
    covariance = var * jnp.exp(-(gaps**2) / 2) + (noise + 1e-6) * jnp.eye(len(gaps))
    sample("y", dist.MultivariateNormal(jnp.zeros(len(gaps)), covariance), obs=data["y"])


def _dose(data: Data) -> None:
    """`data["throw"]` is for NUTS, which the solver's errors would stop."""
    diffrax = required("diffrax")
    ka, km, vm, sigma = (sample(x, dist.HalfCauchy(1.0)) for x in ("ka", "Km", "Vm", "sigma"))

    def slope(time: jax.Array, level: jax.Array, _: None) -> jax.Array:
        return (jnp.exp(-ka * time) * data["D"] * ka - vm * level / (km + level)) / data["V"]

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Tsit5(),
        t0=0.0,
        t1=data["times"][-1],
        dt0=None,
        y0=0.0,
        saveat=diffrax.SaveAt(ts=data["times"]),
        stepsize_controller=diffrax.PIDController(1e-5, 1e-6),
        throw=data.get("throw", True),
    )
    sample("C_hat", dist.LogNormal(jnp.log(solution.ys), sigma), obs=data["C_hat"])


def _subjects_items(data: Data) -> None:
    b = sample("b", dist.Normal(0.0, 2.5).expand([2]))
    s = sample("s", dist.Exponential().expand([2]))
    u = sample("u", dist.Normal().expand([data["subjects"]]))
    v = sample("v", dist.Normal().expand([data["items"]]))
    logits = b[0] + b[1] * data["x"] + s[0] * u[data["subject"]] + s[1] * v[data["item"]]
    sample("y", dist.Bernoulli(logits=logits), obs=data["y"])


def _answers(rows: int = 12_000, subjects: int = 1200, items: int = 300) -> Data:
    rng = np.random.default_rng(0)
    subject, item = rng.integers(subjects, size=rows), rng.integers(items, size=rows)
    x, u, v = (rng.normal(size=size) for size in (rows, subjects, items))
    y = rng.random(rows) < special.expit(-0.5 + 0.7 * x + 0.8 * u[subject] + 0.5 * v[item])
    sizes = {"subjects": subjects, "items": items}
    return {"subject": subject, "item": item, "x": x, "y": y.astype(int), **sizes}


def _network(data: Data) -> None:
    from numpyro.contrib.module import random_flax_module

    layers = required("flax.linen")
    module = layers.Sequential([layers.Dense(8), jnp.tanh, layers.Dense(1)])
    network = random_flax_module("net", module, dist.Normal(0.0, 2.0), input_shape=(1,))
    mean = deterministic("mean", network(data["x"][:, None])[:, 0])
    sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal(1.0))), obs=data["y"])


def _wide(data: Data) -> None:
    with numpyro.plate("rows", len(data["y"])):
        sample("y", dist.Normal(sample("x", dist.Normal()), 1.0), obs=data["y"])


def _tall(data: Data) -> None:
    sample("y", dist.Normal(sample("mean", dist.Normal(0.0, 10.0)), 1.0), obs=data["y"])


def _wide_problem(size: int) -> Applied:
    y = np.random.default_rng(0).normal(0, 2**0.5, size).astype(np.float32).astype(float)
    log_evidence = -np.sum(y**2) / 4 - size / 2 * np.log(4 * np.pi)
    return Applied(_wide, {"y": y}, log_evidence, 0.0, {"x": y / 2}, {"x": np.full(size, 0.5**0.5)})


def _tall_problem(size: int) -> Applied:
    y = np.random.default_rng(0).normal(0.5, 1, size).astype(np.float32).astype(float)
    precision = size + 0.01
    mean = y.sum() / precision
    squares = np.sum(y**2) - precision * mean**2
    log_evidence = -(squares + size * np.log(2 * np.pi) + np.log(100 * precision)) / 2
    return Applied(_tall, {"y": y}, log_evidence, 0.0, {"mean": mean}, {"mean": precision**-0.5})


def _published(
    function: Callable[[Data], None], source: str, log_evidence: float, error: float
) -> Applied:
    stored: dict[str, Any] = json.loads(data_file("further.json").read_text())[source]
    data = {name: np.array(x, float) if isinstance(x, list) else x for name, x in stored.items()}
    return Applied(function, data, log_evidence, error, {}, {})


_PROBLEMS: dict[str, Callable[[], Applied]] = {
    "lynx": partial(_published, _lynx, "lynx_hare", -146.70, 0.015),
    "exact_gp": partial(_published, _exact_gp, "mcycle", -117.608, 0.001),
    "dose": partial(_published, _dose, "dose", np.nan, 0.0),
    "subjects_items": lambda: Applied(_subjects_items, _answers(), np.nan, 0.0, {}, {}),
    "network": partial(_published, _network, "mcycle", np.nan, 0.0),
    "wide": partial(_wide_problem, 2000),
    "wider": partial(_wide_problem, 20_000),
    "tall": partial(_tall_problem, 100_000),
    "taller": partial(_tall_problem, 1_000_000),
}
HEAVY = tuple(_PROBLEMS)


def heavy(name: str) -> Applied:
    """One of `HEAVY`. What is not known exactly is NaN, or has no entry."""
    return _PROBLEMS[name]()
