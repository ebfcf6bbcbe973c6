"""What cross-validation returns, and how several such results compare."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from .._backend import warn
from ._fingerprint import Observed
from ._outcome import SamplingWarning
from ._summary import Row, Table, printable


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """The expected log predictive density of a model, from `smcjax.cross_validate`.

    Each array has an entry for each fold. A fold whose observations are all missing has the term 0.

    Attributes:
        pointwise: log p(the fold | the other folds).
        pointwise_mcse: The Monte Carlo standard error of each.
        elpd_mcse: That of their sum.
        labels: The distinct labels of `groups` in sorted order, or else 0, 1, 2 and so on.
        sites: The observed sites that were left out, in order. Those in one tuple were taken for
            parts of the same observations. A scalar factor is never left out.
        pareto_k: The shape of the tail of each fold's importance weights.
        methods: How each term was found: "weights", "shift", "bridge" or "refit".
        num_evaluations: Those of the model, beyond the run's own.
        message: What is in doubt, or nothing.
    """

    pointwise: np.ndarray
    pointwise_mcse: np.ndarray
    elpd_mcse: float
    labels: np.ndarray
    sites: tuple[tuple[str, ...], ...]
    pareto_k: np.ndarray
    methods: np.ndarray
    num_evaluations: int
    message: str
    _present: np.ndarray
    _observed: Observed
    _data_sums: np.ndarray

    @property
    def elpd(self) -> float:
        """The sum of `pointwise`."""
        return float(self.pointwise.sum())

    @property
    def elpd_se(self) -> float:
        """Its standard error over data sets like this one, from how the folds vary."""
        return _error_of_sum(self.pointwise[self._present])

    def __repr__(self) -> str:
        counts = zip(*np.unique(self.methods[self._present], return_counts=True), strict=True)
        sites = [printable(" + ".join(names)) for names in self.sites]
        shown = ", ".join(sites if len(sites) < 8 else [*sites[:3], "...", sites[-1]])
        return (
            f"elpd = {self.elpd:.2f} +/- {self.elpd_se:.2f} (Monte Carlo error "
            f"{self.elpd_mcse:.2g}); {self._present.sum():,} folds of {shown}: "
            f"{', '.join(f'{count:,} by {name}' for name, count in counts)}\n{self.message}"
        ).strip()


def compare_predictions(results: Mapping[str, CrossValidation]) -> Table:
    """The best first. A difference's error is that of the sum of the folds' differences."""
    names = sorted(results, key=lambda name: np.nan_to_num(-results[name].elpd, nan=np.inf))
    best, rows, notes = results[names[0]], {}, []
    for name in names:
        own = results[name]
        if not (np.array_equal(own.labels, best.labels) and np.all(own._present == best._present)):
            raise ValueError(
                f"{names[0]!r} and {name!r} have different folds, {best._present.sum()} and "
                f"{own._present.sum()}. Cross-validate both on the same data, with the same groups."
            )
        if own._observed.differs_from(best._observed):
            notes.append(
                f"{printable(names[0])} and {printable(name)} observe different data. They can be "
                "compared only if one's data are a transform of the other's, and that model adds "
                "each observation's log Jacobian with numpyro.factor."
            )
        elif (
            own._data_sums.any()
            and best._data_sums.any()
            and not np.allclose(
                own._data_sums, best._data_sums, 1e-4, 1e-4 * abs(best._data_sums).mean()
            )
        ):
            raise ValueError(
                f"{names[0]!r} and {name!r} hold other observations in each fold, so their terms "
                "cannot be paired. Give both models the rows in one order, and the same groups."
            )
        notes += [f"{printable(name)}: {own.message}"] if own.message else []
        differences = (own.pointwise - best.pointwise)[own._present]
        rows[name] = {
            "elpd": own.elpd,
            "elpd_se": own.elpd_se,
            "elpd_difference": float(differences.sum()),
            "elpd_difference_se": _error_of_sum(differences),
        }
    if notes:
        warn("\n".join(notes), SamplingWarning)
    return Table(rows, _cells, "\n".join(notes))


def _error_of_sum(terms: np.ndarray) -> float:
    return math.sqrt(terms.size * np.var(terms, ddof=1)) if terms.size > 1 else math.nan


def _cells(row: Row) -> list[str]:
    return [f"{value:.2f}" for value in row.values()]
