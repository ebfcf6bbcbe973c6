"""Models with discrete sites, and others whose modes are easily lost, with their exact answers."""

import itertools
import json
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import smcjax
from benchmarks.data import data_file

Data = dict[str, Any]


class Known(NamedTuple):
    """A NumPyro function of one argument, its data, log Z, and the probabilities of some events."""

    function: Callable[[Data], None]
    data: Data
    log_evidence: float | None
    events: Callable[[Data], Any] | None = None  # of a particle
    probabilities: Any = None
    error: float = 0.0  # of those answers

    @property
    def model(self) -> smcjax.Model:
        return smcjax.from_numpyro(self.function, self.data)


def _data(name: str) -> Data:
    own = json.loads(data_file("further.json").read_text())[name]
    return {key: np.array(x) if isinstance(x, list) else x for key, x in own.items()}


def _on(particle: Data) -> jax.Array:
    return particle["on"]


def log_marginal(x: np.ndarray, y: np.ndarray, width: float, noises: Any) -> np.ndarray:
    """That of y ~ N(x b, noise) with b ~ N(0, width), for each noise."""
    axes, lengths, _ = np.linalg.svd(x, full_matrices=False)
    along, noises = axes.T @ y, np.asarray(noises, float)[..., None]
    inside = stats.norm.logpdf(along, 0, np.hypot(width * lengths, noises)).sum(axis=-1)
    rest, count = np.sum((y - axes @ along) ** 2), y.size - along.size
    return inside - (rest / noises**2 + count * np.log(2 * np.pi * noises**2))[..., 0] / 2


def _over_noise(x: np.ndarray, y: np.ndarray, width: float) -> float:
    """The same for a noise that is HalfNormal(1)."""
    noises = np.linspace(0.05, 2, 800)
    terms = log_marginal(x, y, width, noises) + stats.halfnorm.logpdf(noises)
    return special.logsumexp(terms) + np.log(noises[1] - noises[0])


def _selection(log_evidences: np.ndarray, subsets: np.ndarray) -> tuple[float, Any, np.ndarray]:
    """For subsets that are equally probable a priori."""
    total = special.logsumexp(log_evidences) - np.log(len(subsets))
    return total, _on, special.softmax(log_evidences) @ subsets


def one_predictor(by_hand: bool = False) -> Known:
    def function(data: Data) -> None:
        b, sigma = sample("b", dist.Normal().expand([4])), sample("sigma", dist.HalfNormal())
        base, extra = data["x"][:, :3] @ b[:3], b[3] * data["x"][:, 3]
        if not by_hand:
            on = sample("on", dist.Bernoulli(0.5))
            sample("y", dist.Normal(base + on * extra, sigma), obs=data["y"])
            return
        both = [dist.Normal(base + on * extra, sigma).log_prob(data["y"]).sum() for on in (0, 1)]
        numpyro.deterministic("on", jax.nn.sigmoid(both[1] - both[0]))
        numpyro.factor("y", jnp.logaddexp(*both) - np.log(2))

    raw = _data("diabetes")
    x, y = np.column_stack([np.ones(len(raw["X"])), raw["X"][:, [2, 8, 3]]]), np.log(raw["y"])
    each = np.array([_over_noise(x[:, :count], y, 1) for count in (3, 4)])
    return Known(function, {"x": x, "y": y}, *_selection(each, np.arange(2)))


def block() -> Known:
    def function(data: Data) -> None:
        b, on = sample("b", dist.Normal(0, 10).expand([5])), sample("on", dist.Bernoulli(0.5))
        sample("y", dist.Normal(on * (data["x"] @ b)), obs=data["y"])

    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 5))
    y = x @ np.full(5, 0.3) + rng.normal(size=200)
    each = np.array([stats.norm.logpdf(y).sum(), log_marginal(x, y, 10, 1)])
    return Known(function, {"x": x, "y": y}, *_selection(each, np.arange(2)))


def _regression(data: Data, switched: bool = True) -> None:
    with plate("predictors", data["x"].shape[1]):
        b = sample("b", dist.Normal(0, 10))
        on = sample("on", dist.Bernoulli(0.5)) if switched else 1
    sigma = data["sigma"] if "sigma" in data else sample("sigma", dist.HalfNormal())
    with plate("rows", len(data["y"])):
        sample("y", dist.Normal(data["x"] @ (on * b), sigma), obs=data["y"])


def ten_predictors(switched: bool = True) -> Known:
    x, y = (stats.zscore(_data("diabetes")[name]) for name in "Xy")
    if not switched:
        return Known(partial(_regression, switched=False), {"x": x, "y": y}, _over_noise(x, y, 10))
    subsets = np.array(list(itertools.product([False, True], repeat=10)))
    each = np.array([_over_noise(x[:, subset], y, 10) for subset in subsets])
    return Known(_regression, {"x": x, "y": y}, *_selection(each, subsets))


def fifty_predictors() -> Known:
    """Neighbouring columns have the correlation 0.7, and two of the five effects are doubtful."""
    rng, lags = np.random.default_rng(0), abs(np.arange(50) - np.arange(50)[:, None])
    x = rng.multivariate_normal(np.zeros(50), 0.7**lags, 200, method="cholesky")
    y = x[:, [3, 4, 20, 33, 47]] @ [1, -0.7, 0.5, 0.25, -0.22] + rng.normal(size=200)
    data = {"x": x, "y": y, "sigma": 1.0}
    return Known(_regression, data, None, _on, _collapsed_gibbs(rng, x, y, 10, 4000), 0.005)


def _collapsed_gibbs(
    rng: np.random.Generator, x: np.ndarray, y: np.ndarray, width: float, sweeps: int
) -> np.ndarray:
    """Inclusion probabilities for the noise 1, as means of the conditional ones."""
    precision, pull = x.T @ x + np.eye(x.shape[1]) / width**2, x.T @ y
    known: dict[bytes, float] = {}

    def log_evidence(on: np.ndarray) -> float:
        if (key := on.tobytes()) not in known:
            own = precision[np.ix_(on, on)]
            fit = pull[on] @ np.linalg.solve(own, pull[on]) - np.linalg.slogdet(own)[1]
            known[key] = fit / 2 - on.sum() * np.log(width)
        return known[key]

    on, chances = np.ones(x.shape[1], bool), np.zeros((sweeps, x.shape[1]))
    for sweep, index in np.ndindex(chances.shape):
        own = np.arange(on.size) == index
        chances[sweep, index] = special.expit(log_evidence(on | own) - log_evidence(on & ~own))
        on[index] = rng.random() < chances[sweep, index]
    return chances[sweeps // 20 :].mean(axis=0)


def captures() -> Known:
    def function(data: Data) -> None:
        omega, p = (sample(name, dist.Uniform()) for name in ("omega", "p"))
        with plate("animals", len(data["y"])):
            z = sample("z", dist.Bernoulli(omega), infer={"enumerate": "parallel"})
            sample("y", dist.Binomial(data["occasions"], z * p), obs=data["y"])

    data, grid = _data("captures"), (np.arange(500) + 0.5) / 500
    omega, counts = grid[:, None], np.bincount(data["y"])
    each = [omega * stats.binom.pmf(k, data["occasions"], grid) for k in range(counts.size)]
    each[0] = each[0] + 1 - omega
    terms = np.tensordot(counts, np.log(each), 1)
    present = np.sum(special.softmax(terms) * (1 - (1 - omega) / each[0]))
    unseen, total = int(np.argmin(data["y"])), special.logsumexp(terms) - 2 * np.log(500)
    return Known(function, data, total, lambda x: x["z"][unseen], present)


def nile() -> Known:
    def function(data: Data) -> None:
        mu = sample("mu", dist.Normal(0, 10_000).expand([2]))
        precision = sample("precision", dist.Gamma(0.001, 0.001))
        tau = sample("tau", dist.DiscreteUniform(1, 99))
        mean = jnp.where(jnp.arange(100) < tau, mu[0], mu[1])
        sample("y", dist.Normal(mean, precision**-0.5), obs=data["y"])

    data, logs = _data("nile"), np.linspace(-12, -8, 400)
    prior = stats.gamma.logpdf(np.exp(logs), 0.001, scale=1000) + logs + np.log(logs[1] - logs[0])
    sides = [np.eye(2)[(np.arange(100) >= tau) * 1] for tau in range(1, 100)]
    each = [log_marginal(x, data["y"], 10_000, np.exp(-logs / 2)) + prior for x in sides]
    total, _, chances = _selection(special.logsumexp(each, axis=1), np.eye(99)[:, 25:29])
    return Known(function, data, total, lambda x: x["tau"] == jnp.arange(26, 30), chances)


def hidden_chain(num_times: int = 200) -> Known:
    """Two states with their own means, and one probability of staying."""

    def function(data: Data) -> None:
        stay = sample("stay", dist.Beta(4, 1))
        means = sample("means", dist.Normal(jnp.array([-1.0, 1.0])).to_event(1))
        moves = jnp.array([[stay, 1 - stay], [1 - stay, stay]])

        def step(before: jax.Array, y: jax.Array) -> tuple[jax.Array, None]:
            state = sample(
                "state", dist.Categorical(moves[before]), infer={"enumerate": "parallel"}
            )
            sample("y", dist.Normal(means[state]), obs=y)
            return state, None

        scan(step, 0, data["y"])

    rng = np.random.default_rng(0)
    y = 2.0 * (np.cumsum(rng.random(num_times) < 0.1) % 2) - 1 + rng.normal(size=num_times)
    # The labels can all but swap, so the grid covers both orders of the means.
    stay, first, second = np.meshgrid(
        (np.arange(50) + 0.5) / 100 + 0.5, *[np.linspace(-2, 2, 51)] * 2, sparse=True
    )
    prior = (
        stats.beta.logpdf(stay, 4, 1) + stats.norm.logpdf(first, -1) + stats.norm.logpdf(second, 1)
    )
    totals, middle = [], num_times // 2
    for state in (0, 1):  # in the middle of the series
        one, terms = np.zeros(()), prior + np.log(0.01 * 0.08**2)
        for time, reading in enumerate(y):
            one = one * stay + (1 - one) * (1 - stay)
            masses = [
                x * np.exp(-((reading - m) ** 2) / 2) for x, m in ((1 - one, first), (one, second))
            ]
            masses[1 - state] = masses[1 - state] * (time != middle)
            one, terms = masses[1] / sum(masses), terms + np.log(sum(masses) / np.sqrt(2 * np.pi))
        totals.append(special.logsumexp(terms))
    chance = special.softmax(totals)[1]
    return Known(
        function, {"y": y}, special.logsumexp(totals), lambda x: x["state"][middle], chance
    )


def exchangeable(count: int = 5, labelled: bool = False) -> Known:
    """Normals of unit width, so far apart that each row's cluster is certain."""

    def function(data: Data) -> None:
        shares = sample("shares", dist.Dirichlet(jnp.full(count, 2.0)))
        means = sample("means", dist.Normal(0, 30).expand([count]))
        with plate("rows", len(data["y"])):
            if labelled:
                law = dist.Normal(means[sample("label", dist.Categorical(shares))])
            else:
                law = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(means))
            sample("y", law, obs=data["y"])

    rng = np.random.default_rng(0)
    clusters = [rng.normal(12 * k - 6 * count, size=rng.integers(15, 40)) for k in range(count)]
    sizes = np.array([x.size for x in clusters])
    total = sum(log_marginal(np.ones((x.size, 1)), x, 30, 1) for x in clusters)
    total += special.gammaln(2 + sizes).sum() - special.gammaln(2 * count + sizes.sum())
    total += special.gammaln(2 * count) + special.gammaln(count + 1)

    def places(x: Data) -> jax.Array:
        return jnp.argmin(x["means"]) == jnp.arange(count)

    return Known(
        function, {"y": np.concatenate(clusters)}, total, places, np.full(count, 1 / count)
    )


def signs(count: int = 8) -> Known:
    """Only the squares of the parameters are observed."""

    def function(data: Data) -> None:
        sample(
            "y",
            dist.Normal(sample("x", dist.Normal(0, 2).expand([count])) ** 2, 0.2),
            obs=data["y"],
        )

    y, grid = np.linspace(1, 4, count), np.linspace(-5, 5, 4001)[:, None]
    terms = stats.norm.logpdf(grid, 0, 2) + stats.norm.logpdf(y, grid**2, 0.2) + np.log(10 / 4000)
    total = special.logsumexp(terms, axis=0).sum()
    return Known(function, {"y": y}, total, lambda x: x["x"] > 0, np.full(count, 0.5))


def random_walk(num_times: int = 200) -> Known:
    """It is centred, and has no discrete site."""

    def function(data: Data) -> None:
        drift, noise = (sample(name, dist.HalfCauchy(1.0)) for name in ("drift", "noise"))
        walk = sample("walk", dist.GaussianRandomWalk(drift, num_times))
        sample("y", dist.Normal(walk, noise), obs=data["y"])

    rng, times = np.random.default_rng(0), np.arange(1, num_times + 1)
    y = np.cumsum(rng.normal(0, 0.3, num_times)) + rng.normal(0, 1, num_times)
    variances, axes = np.linalg.eigh(np.minimum.outer(times, times))
    scales = np.exp(np.linspace(-4, 1, 201))
    prior = stats.halfcauchy.logpdf(scales) + np.log(scales / 40)
    spreads = np.hypot(scales[:, None, None] * variances**0.5, scales[:, None])
    terms = stats.norm.logpdf(axes.T @ y, 0, spreads).sum(axis=2) + prior + prior[:, None]
    return Known(function, {"y": y}, special.logsumexp(terms))


_MAKERS: dict[str, Callable[[], Known]] = {
    "one_predictor": one_predictor,
    "by_hand": partial(one_predictor, by_hand=True),
    "block": block,
    "ten_predictors": ten_predictors,
    "no_indicators": partial(ten_predictors, switched=False),
    "fifty_predictors": fifty_predictors,
    "captures": captures,
    "nile": nile,
    "hidden_chain": hidden_chain,
    "exchangeable": exchangeable,
    "labelled": partial(exchangeable, labelled=True),
    "signs": signs,
    "random_walk": random_walk,
}
DISCRETE = tuple(_MAKERS)


def discrete(name: str) -> Known:
    """One of `DISCRETE`."""
    return _MAKERS[name]()
