"""Bayes factors of simulators, which need one distance and one tolerance."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import check, is_eager, key_of, warn
from .._results import SamplingWarning, Table, check_names, evidence_table, printable
from ._api import sample
from ._model import Model, simulator_of
from ._result import Result
from ._runs import pilot_scales
from ._simulation import PILOT_SIZE

_FIRST_SHARE = 0.7  # of the budget, for the runs that show how near each model comes
_KEPT = 0.1  # the least share of a run's hits that the common tolerance keeps
_LEAST_BUDGET = 2000  # for each model
_FEWEST_HITS = 10
_MOST_LEFT = 0.8  # of the bias at the widest tolerance


class Comparison(Table):
    """A table like that of `smcjax.compare`.

    Attributes:
        epsilon: The tolerance at which the models were compared.
        scales: What the distance divided each statistic by, or None if it did not.
        results: Each model's run, by name. Its own tolerance may be wider.
        num_simulations: Those of all models together.
    """

    epsilon: float
    scales: Array | None
    results: dict[str, Result]
    num_simulations: int


def compare(
    key: Array,
    models: Mapping[str, Model],
    *,
    max_simulations: float | None = None,
    num_particles: int = 1000,
    prior_probabilities: Mapping[str, float] | None = None,
) -> Comparison:
    """Compare simulators of the same summary, by how often each comes near the observed one.

    It chooses scales that all models share, and the lowest tolerance that all reach. The Bayes
    factors are those of the summary, and are those of the data only if it holds all that tells the
    models apart. It warns if they are still changing with the tolerance.

    Args:
        key: A JAX random key of either style.
        models: From `smcjax.abc.Model`, by name, with the same `summary` and any same `distance`.
        max_simulations: For all models together. By default each runs until its posterior settles.
        num_particles: For each run. More give smaller errors, at a wider tolerance.
        prior_probabilities: The models', by name, up to a factor. By default they are equal.

    Example:
        >>> import jax, numpyro.distributions as dist
        >>> from smcjax import abc
        >>> def model(scale):
        ...     return abc.Model(dist.Normal(0, scale), lambda k, x: x + jax.random.normal(k), 1.0)
        >>> table = abc.compare(jax.random.key(0), {"narrow": model(1.0), "wide": model(10.0)})
        >>> list(table)
        ['narrow', 'wide']
    """
    _check_models(key := check.key(key), models, prior_probabilities)
    budget = None if max_simulations is None else _checked_budget(max_simulations, len(models))
    models, spent = _with_one_distance(models)
    keys = dict(zip(models, jax.random.split(key, (len(models), 2)), strict=True))

    def run(name: str, turn: int, epsilon: float | None, share: float) -> Result:
        most = None if budget is None else share * (budget - before)
        inputs = keys[name][turn], models[name], epsilon, num_particles
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):
            return sample(*inputs, max_simulations=most, adjust=False)

    before = spent
    results = {name: run(name, 0, None, _FIRST_SHARE / len(models)) for name in models}
    widest = max(float(x.epsilon) for x in results.values())
    before = spent = spent + sum(int(x.num_simulations) for x in results.values())
    again = [name for name, x in results.items() if x.epsilon < widest]
    results |= {name: run(name, 1, widest, 1 / len(again)) for name in again}
    spent += sum(int(results[name].num_simulations) for name in again)

    joint = next(iter(models.values()))._joint
    hits = {
        name: _Hits(x, lambda own: float(joint.blur(jnp.asarray(own))))
        for name, x in results.items()
    }
    epsilon = _lowest_tolerance(list(hits.values()), widest)
    found, doubts = _evidences(hits, epsilon, widest)
    doubts += [f"{printable(name)}: {x.message}" for name, x in results.items() if int(x.flags)]
    if doubts:
        warn("\n".join(doubts), SamplingWarning)
    notes = "\n".join([f"At the tolerance {epsilon:.4g}, after {spent:,} simulations.", *doubts])
    table = evidence_table(found, prior_probabilities, notes, Comparison)
    table.epsilon, table.results, table.num_simulations = epsilon, results, spent
    table.scales = next(iter(results.values())).scales
    return table


def _check_models(
    key: Array, models: Mapping[str, Model], odds: Mapping[str, float] | None
) -> None:
    check_names("models", models, odds)
    for name, model in models.items():
        check.instance(f"models[{name!r}]", model, Model, "smcjax.abc.Model(...)")
    if not is_eager((key, [x._joint for x in models.values()])):
        raise TypeError("abc.compare cannot be traced; use it outside jit and vmap.")
    (first, wanted), *others = ((name, x._joint) for name, x in models.items())
    for name, own in others:
        pair = [jax.tree.leaves(x.observed) for x in (wanted, own)]
        if [x.shape for x in pair[0]] != [x.shape for x in pair[1]] or not all(
            np.allclose(x, y, 1e-5, 0, equal_nan=True) for x, y in zip(*pair, strict=True)
        ):
            raise ValueError(
                f"{first!r} and {name!r} have different observed summaries. Give every model the "
                "same observed and the same summary."
            )
        ways = [jax.tree.flatten((x.measure, x.learned)) for x in (wanted, own)]
        if ways[0][1] != ways[1][1] or key_of(ways[0][0]) != key_of(ways[1][0]):  # type: ignore[operator]
            raise ValueError(
                f"{first!r} and {name!r} have different distances, or learned summaries of their "
                "own. Give every model the same distance, or none."
            )


def _checked_budget(max_simulations: float, count: int) -> float:
    if (budget := float(check.positive("max_simulations", max_simulations))) < (
        least := count * (_LEAST_BUDGET + PILOT_SIZE)
    ):
        raise ValueError(f"max_simulations={budget:g} is too few for {count} models; use {least}.")
    return budget


def _with_one_distance(models: Mapping[str, Model]) -> tuple[Mapping[str, Model], int]:
    """The models with shared scales, and the simulations that found those."""
    given = [x._joint.scales for x in models.values() if x._joint.scales is not None]
    if any(not np.allclose(x, given[0], 1e-5, 0) for x in given):
        raise ValueError("The models have different scales. Leave them out, or give all the same.")
    if not any(x._joint.needs_scales for x in models.values()) and len(given) in (0, len(models)):
        return models, 0
    own = given or [pilot_scales(x) for x in models.values()]
    scales = np.exp(np.mean(np.log(own), axis=0))
    shared = {name: simulator_of(replace(x._source, scales=scales)) for name, x in models.items()}
    return shared, 0 if given else PILOT_SIZE * len(models)


class _Hits:
    """Those of one run, which give its evidence at any tolerance up to its own."""

    def __init__(self, result: Result, blur: Callable[[float], float]) -> None:
        self.distances, self._blur = np.asarray(result.distances), blur
        self._size, self._result = float(result.distinct_ess), result

    def share(self, epsilon: float) -> float:
        return float(np.mean(self.distances <= epsilon + self._blur(epsilon)))

    def count(self, epsilon: float) -> float:
        """The effective number within the tolerance."""
        return self._size * self.share(epsilon)

    def log_evidence(self, epsilon: float) -> tuple[float, float]:
        """With its standard error."""
        if not (share := self.share(epsilon)):
            return -math.inf, math.inf
        variance = float(self._result.log_evidence_se) ** 2 + (1 - share) / self.count(epsilon)
        return float(self._result.log_evidence) + math.log(share), math.sqrt(variance)


def _lowest_tolerance(runs: list[_Hits], widest: float) -> float:
    """Exact matches have no bias, so few of them will do."""
    if all(x.count(0.0) >= _FEWEST_HITS for x in runs):
        return 0.0
    return min(max(float(np.quantile(x.distances, _KEPT, method="lower")) for x in runs), widest)


def _evidences(
    hits: dict[str, _Hits], epsilon: float, widest: float
) -> tuple[dict[str, tuple[float, float]], list[str]]:
    """Each error takes in a guess at the tolerance's bias, which falls as its square does.

    Were there none, all models would keep the same share of their hits as the tolerance falls.
    """
    values, errors = np.array([x.log_evidence(epsilon) for x in hits.values()]).T
    wide = np.array([x.log_evidence(widest)[0] for x in hits.values()])
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(values - wide, neginf=0)
    changes -= changes[np.argmax(values)]
    left = min((epsilon / widest) ** 2, _MOST_LEFT) if epsilon else 0.0
    biases = abs(changes) * left / (1 - left)
    doubts = [
        f"{printable(name)}: Few of its simulations come near the data, so its Bayes factor is "
        "still changing with the tolerance, and may be far more extreme. Raise max_simulations."
        for (name, own), bias, error in zip(hits.items(), biases, errors, strict=True)
        if bias > 2 * error or own.count(epsilon) < _FEWEST_HITS
    ]
    return dict(zip(hits, zip(values, np.hypot(errors, biases), strict=True), strict=True)), doubts
