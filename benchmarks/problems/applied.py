"""Published models as their authors wrote them, with vague or flat priors and hierarchies."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import deterministic, sample
from numpyro.distributions import constraints

import smcjax
from benchmarks.data import data_file
from benchmarks.problems.series import returns

Data = dict[str, Any]


class Applied(NamedTuple):
    """A NumPyro function of one argument, its data, and what is known of the posterior."""

    function: Callable[[Data], None]
    data: Data
    log_evidence: float
    reference_se: float
    means: dict[str, np.ndarray]
    sds: dict[str, np.ndarray]

    @property
    def model(self) -> smcjax.Model:
        return smcjax.from_numpyro(self.function, self.data)

    def worst_mean_error(self, means: dict[str, Any]) -> float:
        """The largest error of a mean, in posterior standard deviations."""
        errors = [
            (np.ravel(means[x]) - np.ravel(self.means[x])) / np.ravel(self.sds[x])
            for x in self.means
        ]
        return float(np.max(np.abs(np.concatenate(errors))))


def _flat(name: str, support: Any = constraints.real, shape: tuple[int, ...] = ()) -> jax.Array:
    return sample(name, dist.ImproperUniform(support, (), shape))


def _half_t(name: str, scale: float) -> jax.Array:
    return sample(name, dist.FoldedDistribution(dist.StudentT(3.0, 0.0, scale)))


def _dugongs(data: Data) -> None:
    alpha, beta = (sample(name, dist.Normal(0.0, 1000.0)) for name in ("alpha", "beta"))
    rate = sample("lambda", dist.Uniform(0.5, 1.0))
    sigma = deterministic("sigma", sample("tau", dist.Gamma(1e-4, 1e-4)) ** -0.5)
    sample("Y", dist.Normal(alpha - beta * rate ** data["x"], sigma), obs=data["Y"])


def _earnings(data: Data, wide: bool = False) -> None:
    if wide:
        beta = sample("beta", dist.Normal(0.0, 100.0).expand([4]))
        sigma = sample("sigma", dist.HalfNormal(100.0))
    else:
        beta, sigma = _flat("beta", shape=(4,)), _flat("sigma", constraints.positive)
    height, male = data["height"], data["male"]
    mean = beta[0] + beta[1] * height + beta[2] * male + beta[3] * height * male
    sample("log_earn", dist.Normal(mean, sigma), obs=jnp.log(data["earn"]))


def _seeds(data: Data) -> None:
    alpha = sample("alpha", dist.Normal(0.0, 1000.0).expand([4]))
    sigma = deterministic("sigma", sample("tau", dist.Gamma(0.001, 0.001)) ** -0.5)
    x1, x2 = data["x1"], data["x2"]
    with numpyro.plate("plates", len(x1)):
        logits = alpha[0] + alpha[1] * x1 + alpha[2] * x2 + alpha[3] * x1 * x2
        logits += sample("b", dist.Normal(0.0, sigma))
        sample("n", dist.Binomial(data["N"], logits=logits), obs=data["n"])


def _diamonds(data: Data) -> None:
    centred = data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0)
    slopes = sample("b", dist.Normal().expand([centred.shape[1]]))
    intercept = sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
    sample("Y", dist.Normal(intercept + centred @ slopes, _half_t("sigma", 10.0)), obs=data["Y"])


def _rats(data: Data, wide: bool = False) -> None:
    def scale(name: str) -> jax.Array:
        return sample(name, dist.Uniform(0.0, 100.0)) if wide else _flat(name, constraints.positive)

    def effects(name: str) -> jax.Array:
        law = dist.Normal(sample(f"mu_{name}", dist.Normal(0.0, 100.0)), scale(f"sigma_{name}"))
        return sample(name, law.expand([data["N"]]))[data["rat"] - 1]

    mean = effects("alpha") + effects("beta") * (data["x"] - data["xbar"])
    sample("y", dist.Normal(mean, scale("sigma_y")), obs=data["y"])


def _accel_gp(data: Data) -> None:
    def process(name: str) -> jax.Array:
        basis, frequencies = data[f"Xgp_{name}"], data[f"slambda_{name}"][:, 0]
        size = _half_t(f"sdgp_{name}", 36.0)
        length = sample(f"lscale_{name}", dist.InverseGamma(1.124909, 0.0177))
        spectrum = jnp.sqrt(np.sqrt(2 * np.pi) * length) * jnp.exp(
            -((length * frequencies) ** 2) / 4
        )
        white = sample(f"zgp_{name}", dist.Normal().expand([len(frequencies)]))
        return basis @ (size * spectrum * white)

    mean = sample("Intercept", dist.StudentT(3.0, -13.0, 36.0)) + process("1")
    log_scale = sample("Intercept_sigma", dist.StudentT(3.0, 0.0, 10.0)) + process("sigma_1")
    sample("Y", dist.Normal(mean, jnp.exp(log_scale)), obs=data["Y"])


def _radon(data: Data, centred: bool = False, slopes: bool = False) -> None:
    def effects(name: str) -> jax.Array:
        centre = sample(f"mu_{name}", dist.Normal(0.0, 10.0))
        spread = sample(f"sigma_{name}", dist.HalfNormal(1.0))
        with numpyro.plate("counties", data["J"]):
            if centred:
                values = sample(name, dist.Normal(centre, spread))
            else:
                values = deterministic(name, centre + spread * sample(f"z_{name}", dist.Normal()))
        return values[data["county_idx"] - 1]

    beta = effects("beta") if slopes else sample("beta", dist.Normal(0.0, 10.0))
    mean = effects("alpha") + beta * data["floor_measure"]
    noise = sample("sigma_y", dist.HalfNormal(1.0))
    sample("log_radon", dist.Normal(mean, noise), obs=data["log_radon"])


def _irt(data: Data) -> None:
    scales = {x: sample(f"sigma_{x}", dist.HalfCauchy(2.0)) for x in ("theta", "a", "b")}
    theta = sample("theta", dist.Normal(0.0, scales["theta"]).expand([data["J"]]))
    a = sample("a", dist.LogNormal(0.0, scales["a"]).expand([data["I"]]))
    centre = sample("mu_b", dist.Normal(0.0, 5.0))
    b = sample("b", dist.Normal(centre, scales["b"]).expand([data["I"]]))
    sample("y", dist.Bernoulli(logits=a[:, None] * (theta - b[:, None])), obs=data["y"])


def _horseshoe(data: Data) -> None:
    count, genes = data["x"].shape
    white = sample("z", dist.Normal().expand([genes]))
    local = sample("lambda", dist.HalfCauchy(1.0).expand([genes]))
    tau = sample("tau", dist.HalfCauchy(10 / (95 * count**0.5)))
    deterministic("log_tau", jnp.log(tau))
    slab = 4 * sample("caux", dist.InverseGamma(50.0, 50.0))
    shrunk = jnp.sqrt(slab * local**2 / (slab + tau**2 * local**2))
    beta = deterministic("beta", white * tau * shrunk)
    logits = sample("beta0", dist.Normal(0.0, 5.0)) + data["x"] @ beta
    sample("y", dist.Bernoulli(logits=logits), obs=data["y"])


def _volatility(data: Data) -> None:
    mu, phi = sample("mu", dist.Cauchy(0.0, 10.0)), sample("phi", dist.Uniform(-1.0, 1.0))
    sigma = sample("sigma", dist.HalfCauchy(5.0))
    shocks = sigma * sample("h_std", dist.Normal().expand([len(data["y"])]))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
    _, states = jax.lax.scan(lambda last, shock: (phi * last + shock,) * 2, jnp.zeros(()), shocks)
    sample("y", dist.Normal(0.0, jnp.exp(deterministic("h", mu + states) / 2)), obs=data["y"])


# The function, its data set, and log Z with its error where two samplers gave it and no integral.
_MODELS: dict[str, tuple[Callable[[Data], None], str | None, tuple[float, float] | None]] = {
    "dugongs": (_dugongs, "dugongs_data", None),
    "earnings": (_earnings, "earnings", None),
    "earnings_wide": (partial(_earnings, wide=True), "earnings", None),
    "seeds": (_seeds, "seeds_data", None),
    "diamonds": (_diamonds, "diamonds", None),
    "rats": (_rats, "rats_data", None),
    "rats_wide": (partial(_rats, wide=True), "rats_data", None),
    "accel_gp": (_accel_gp, "mcycle_gp", (-602.4, 0.3)),
    "radon_centred": (partial(_radon, centred=True), "radon_mn", None),
    "radon_noncentred": (_radon, "radon_mn", None),
    "irt_2pl": (_irt, "irt_2pl", (-943.03, 0.05)),
    "radon_slope": (partial(_radon, slopes=True), "radon_mn", None),
    "horseshoe": (_horseshoe, "ovarian", (-20.96, 0.05)),
    "sv": (_volatility, None, (-351.43, 0.05)),
}
APPLIED = tuple(_MODELS)


def applied(name: str) -> Applied:
    """One of `APPLIED`."""
    function, source, agreed = _MODELS[name]
    file = json.loads(data_file("applied.json").read_text())
    if source is None:
        data = {"y": returns()[:500] - returns()[:500].mean()}
    else:
        data = {
            k: np.array(x) if isinstance(x, list) else x for k, x in file["data"][source].items()
        }
    known = file["references"][name]
    log_evidence, error = agreed or (known["log_evidence"], known["log_evidence_se"])
    means, sds = ({k: np.array(x) for k, x in known[part].items()} for part in ("mean", "sd"))
    return Applied(function, data, log_evidence, error, means, sds)
