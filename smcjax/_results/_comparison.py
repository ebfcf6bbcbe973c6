"""Bayes factors and model probabilities, from the evidence of one run for each model."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from .._backend import check, warn
from ._cross_validation import CrossValidation, compare_predictions
from ._outcome import SamplingWarning, refuse
from ._result import Result
from ._summary import Row, Table, printable

T = TypeVar("T", bound=Table)


def compare(
    results: Mapping[str, Any], *, prior_probabilities: Mapping[str, float] | None = None
) -> Table:
    """Compare models of the same data by their evidence or their predictions, the best first.

    The errors take the runs to be independent, so give each its own key. Those of the
    probabilities are linearised, and hold while the errors of log Z are well below 1.

    Args:
        results: A finished run for each model, by name. Pool a batch first. Or else what
            `smcjax.cross_validate` gave for each.
        prior_probabilities: The models', by name, up to a factor. By default they are equal.

    Returns:
        A dictionary that prints as a table. `table[name]` holds `log_evidence`,
        `log_bayes_factor` against the most probable model, and the posterior `probability`, each
        followed by its standard error, as in `probability_se`. After cross-validation it holds
        `elpd` and `elpd_difference` from the best model, each with its standard error.

    Raises:
        SamplingError: If a run has no evidence.
        ValueError: If the evidences are not of one kind, as with ABC at different tolerances.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> def fit(seed, scale):
        ...     model = smcjax.Model(dist.Normal(0, scale), lambda x: dist.Normal(x).log_prob(1.0))
        ...     return smcjax.sample(jax.random.key(seed), model)
        >>> table = smcjax.compare({"narrow": fit(0, 1.0), "wide": fit(1, 10.0)})
        >>> print(f"{table['narrow']['probability']:.2f}")
        0.85
    """
    check_names("results", results, prior_probabilities)
    if all(isinstance(x, CrossValidation) for x in results.values()):
        if prior_probabilities is not None:
            raise ValueError("prior_probabilities is for evidences, and not for cross-validation.")
        return compare_predictions(results)
    _check_runs(results)
    if notes := "\n".join(_doubts(results)):
        warn(notes, SamplingWarning)
    found = {name: (float(x.log_evidence), float(x.log_evidence_se)) for name, x in results.items()}
    return evidence_table(found, prior_probabilities, notes, Table)


def evidence_table(
    found: Mapping[str, tuple[float, float]],
    prior_probabilities: Mapping[str, float] | None,
    notes: str,
    kind: type[T],
) -> T:
    """From each model's log evidence and its standard error."""
    names, (log_z, errors) = list(found), np.array(list(found.values())).T
    log_odds = log_z + _log_prior(prior_probabilities, names)
    order = np.argsort(-log_odds, kind="stable")
    best, odds = order[0], np.exp(log_odds - log_odds.max())
    chances = odds / odds.sum()
    slopes = chances[:, None] * (np.eye(len(names)) - chances)
    columns = {
        "log_evidence": log_z,
        "log_evidence_se": errors,
        "log_bayes_factor": log_z - log_z[best],
        "log_bayes_factor_se": np.where(
            np.arange(len(names)) == best, 0, np.hypot(errors, errors[best])
        ),
        "probability": chances,
        "probability_se": np.linalg.norm(slopes * np.nan_to_num(errors, posinf=0), axis=1),
    }
    rows = {names[i]: {name: float(x[i]) for name, x in columns.items()} for i in order}
    return kind(rows, _cells, notes)


def check_names(argument: str, named: object, prior: Mapping[str, float] | None) -> None:
    """Refuse what is not a dictionary of several models, with any prior probability for each."""
    if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
        raise TypeError(f'{argument} must be a dictionary by name, as in {{"small": ...}}.')
    if len(named) < 2:
        raise ValueError(f"{argument} must hold at least two models.")
    _log_prior(prior, list(named))


def _check_runs(results: Mapping[str, Result]) -> None:
    for name, result in results.items():
        label = f"results[{name!r}]"
        check.instance(label, result, Result, "smcjax.sample(key, model)")
        result._check_readable("compare")
        if not np.isfinite(result.log_evidence):
            refuse(result, f"That is {label}, which has no evidence to compare.")
    (first, wanted), *others = ((name, x._evidence_settings()) for name, x in results.items())
    for name, own in others:
        if own.keys() != wanted.keys():
            raise ValueError(
                f"Only one of {first!r} and {name!r} is from ABC or from smcjax.paths.levels, "
                "whose evidence is the probability of an event; compare like runs."
            )
        for setting, value in own.items():
            if np.shape(value) != np.shape(wanted[setting]) or not np.allclose(
                value, wanted[setting], rtol=1e-5, atol=0
            ):
                raise ValueError(
                    f"{first!r} and {name!r} differ in their {setting}, {wanted[setting]} and "
                    f"{value}, so their evidences cannot be compared. Give both runs the same, or "
                    "for simulators use smcjax.abc.compare."
                )


def _log_prior(prior: Mapping[str, float] | None, names: list[str]) -> np.ndarray:
    if prior is None:
        return np.zeros(len(names))
    if not isinstance(prior, Mapping) or prior.keys() != set(names):
        raise ValueError(f"prior_probabilities must be a dictionary with the keys {names}.")
    return np.log([check.positive(f"prior_probabilities[{x!r}]", prior[x]) for x in names])


def _doubts(results: Mapping[str, Result]) -> list[str]:
    notes = [f"{printable(name)}: {x.message}" for name, x in results.items() if not x.trusted]
    notes += [
        f"{printable(name)}: The prior of {site.name!r} is improper, so the evidence holds an "
        "arbitrary factor. It cancels only if every model has that same parameter and prior."
        for name, result in results.items()
        for site in result._layout.sites
        if not site.proper and not all(site in x._layout.sites for x in results.values())
    ]
    counts = {int(x._final.num_observations) for x in results.values()} - {0}
    if len(counts) > 1:
        notes.append(
            f"The models have different numbers of observations, {sorted(counts)}. Evidences can "
            "be compared only for the same data."
        )
    elif pair := _with_other_data(results):
        notes.append(
            f"{' and '.join(map(printable, pair))} observe different data. Their evidences can be "
            "compared only if one's data are a transform of the other's, and that model adds the "
            "log Jacobian with numpyro.factor."
        )
    return notes


def _with_other_data(results: Mapping[str, Result]) -> tuple[str, str] | None:
    known = {name: own for name, x in results.items() if (own := x._data()) is not None}
    pairs = itertools.combinations(known, 2)
    return next((pair for pair in pairs if known[pair[0]].differs_from(known[pair[1]])), None)


def _cells(row: Row) -> list[str]:
    """Logarithms to the first digit or two of their error."""
    log_z, log_z_se, log_factor, log_factor_se, chance, chance_se = row.values()
    digits = min(max(-math.floor(math.log10(log_z_se)), 1), 4) if 0 < log_z_se < math.inf else 4
    logs = f"{log_z:.{digits}f}", f"{log_z_se:.2g}", f"{log_factor:.{digits}f}"
    return [*logs, f"{log_factor_se:.2g}", f"{chance:.4g}", f"{chance_se:.2g}"]
