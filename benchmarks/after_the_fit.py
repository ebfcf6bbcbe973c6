"""Cross-validation, warm starts and ABC's Bayes factors, beside exact values and new fits."""

import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import smcjax
from benchmarks.harness import Row
from benchmarks.peers.nuts_bridge import NUM_CHAINS, Unconstrained
from benchmarks.problems.applied import applied
from benchmarks.problems.heavy import heavy
from benchmarks.problems.hierarchies import Hierarchy
from benchmarks.problems.simulators import count_models

RADON = "radon_centred", "radon_noncentred"
_HALVED: dict[str, tuple[Callable[[str], Any], str, Callable[[], Any]]] = {
    "radon_slope": (applied, "sigma_beta", lambda: dist.HalfNormal(0.5)),
    "subjects_items": (heavy, "s", lambda: dist.Exponential(2.0).expand([2])),
}
_NUTS_STEPS = 1000  # of warm-up, and as many draws


def leave_out(runs: int = 20, seed: int = 0) -> list[Row]:
    """Leaving out each row, and each group, of random normal hierarchies with outliers."""
    found: dict[str, list[tuple[np.ndarray, smcjax.CrossValidation]]] = {"row": [], "group": []}
    for number in range(seed * runs, (seed + 1) * runs):
        data, keys = Hierarchy.with_outliers(number), jax.random.split(jax.random.key(number))
        result = smcjax.sample(keys[0], data.model(centred=number % 2 == 0))
        for name, labels in zip(found, (np.arange(data.y.size), data.group), strict=True):
            own = smcjax.cross_validate(keys[1], result, labels)
            found[name].append((own.pointwise - data.exact(labels), own))
    return [{"left_out": name, **_accuracy(own)} for name, own in found.items()]


def _accuracy(pairs: list[tuple[np.ndarray, smcjax.CrossValidation]]) -> Row:
    within = np.concatenate([abs(gaps) < 3 * own.pointwise_mcse for gaps, own in pairs])
    methods = np.concatenate([own.methods for _, own in pairs])
    return {
        "terms": within.size,
        "within_3_errors": within.mean(),
        "worst_sum": max(abs(gaps.sum()) for gaps, _ in pairs),
        "mcse_of_sum": np.mean([own.elpd_mcse for _, own in pairs]),
        **{f"by_{name}": np.mean(methods == name) for name in ("shift", "bridge", "refit")},
    }


def counties(problems: Sequence[str] = RADON, refits: int = 85) -> list[Row]:
    """Leaving out each county, over so many refits by compiled NUTS.

    With fewer refits than counties, their time is scaled up.
    """
    return [_counties(name, refits) for name in problems]


def _counties(name: str, num_refits: int) -> Row:
    problem, keys = applied(name), jax.random.split(jax.random.key(0))
    county, y = problem.data["county_idx"] - 1, problem.data["log_radon"]
    result, seconds = smcjax.sample(keys[0], problem.model), []
    for _ in range(2):
        began = time.perf_counter()
        own = smcjax.cross_validate(keys[1], result, county)
        seconds.append(time.perf_counter() - began)
    x = np.column_stack([np.ones(y.size), problem.data["floor_measure"]])
    gaps = own.pointwise - Hierarchy(county, x, y).exact(county)
    model = Unconstrained.of(problem.function, problem.data)

    @jax.jit
    def chain(key: jax.Array, kept: jax.Array) -> jax.Array:
        def masked(site: dict[str, Any]) -> Any:
            return site["fn"].mask(kept)

        function = _Edited(problem.function, "log_radon", masked)
        return model.with_function(function, problem.data).chain(key, _NUTS_STEPS, _NUTS_STEPS)[0]

    def refit(left_out: int) -> None:
        chains = jax.random.split(jax.random.key(left_out), NUM_CHAINS)
        list(pool.map(lambda key: chain(key, county != left_out).block_until_ready(), chains))

    with ThreadPoolExecutor(NUM_CHAINS) as pool:
        refit(0)
        began = time.perf_counter()
        for left_out in range(num_refits):
            refit(left_out)
    nuts = (time.perf_counter() - began) * own.labels.size / num_refits
    times = {"nuts_seconds": nuts, "first_call": seconds[0] / nuts, "compiled": seconds[1] / nuts}
    return {"problem": name, **times, **_accuracy([(gaps, own)])}


class _Edited(numpyro.primitives.Messenger):
    """A model with another distribution at one site."""

    def __init__(self, function: Callable[..., None], name: str, law: Callable[..., Any]) -> None:
        super().__init__(function)
        self._name, self._law = name, law

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] == self._name:
            msg["fn"] = self._law(msg)


def simulators(runs: int = 20, size: int = 10, budget: int = 1_000_000) -> list[Row]:
    """ABC's Bayes factor of Poisson over geometric counts, on data sets from each in turn."""
    gaps, errors, exact_matches = [], [], []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        models, exact = count_models(
            rng.geometric(0.5, size) - 1 if seed % 2 else rng.poisson(1, size)
        )
        with warnings.catch_warnings(action="ignore", category=smcjax.SamplingWarning):
            table = smcjax.abc.compare(jax.random.key(seed), models, max_simulations=budget)
        gaps.append(table["poisson"]["log_evidence"] - table["geometric"]["log_evidence"] - exact)
        errors.append(max(row["log_bayes_factor_se"] for row in table.values()))
        exact_matches.append(table.epsilon == 0)
    worst = np.max(np.abs(gaps) / np.array(errors))
    return [
        {
            "median_se": np.median(errors),
            "worst_gap_in_se": worst,
            "at_zero": np.mean(exact_matches),
        }
    ]


def warm(runs: int = 5, problems: Sequence[str] = tuple(_HALVED)) -> list[Row]:
    """A warm start after halving the scale of one prior, over a fresh run of the edited model."""
    rows = []
    for name in problems:
        load, site, law = _HALVED[name]
        problem, shares, gaps = load(name), [], []
        edited = smcjax.from_numpyro(
            _Edited(problem.function, site, lambda _, law=law: law()), problem.data
        )
        for seed in range(runs):
            keys = jax.random.split(jax.random.key(seed), 3)
            old = smcjax.sample(keys[0], problem.model)
            new, fresh = smcjax.sample(keys[1], edited, start=old), smcjax.sample(keys[2], edited)
            shares.append(new.num_evaluations / fresh.num_evaluations)
            error = np.hypot(new.log_evidence_se, fresh.log_evidence_se)
            gaps.append(abs(float(new.log_evidence - fresh.log_evidence)) / error)
        figures = {
            "evaluations": np.median(shares),
            "most": max(shares),
            "worst_gap_in_se": max(gaps),
        }
        rows.append({"problem": name, **figures})
    return rows
