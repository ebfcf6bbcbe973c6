"""What a filter returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, default_chunk_size, precision, pytree
from .._core import Flag, Status, flags_of
from .._results import DRAWS, Coords, Dims, Groups, exporting, variables
from ..estimators import expectation, for_each_run, values_of
from ._families import GREATEST_VARIANCE
from ._feynman_kac import FeynmanKac, Step
from ._outcomes import Report, report_of
from ._scan import Cloud, Generation

_LEAST_ESS, _LEAST_SHARE = 1.5, 0.015  # below both, a cloud has collapsed
_ROUNDINGS = 4  # of the log-likelihood, which an exact twist leaves as its only error


@pytree
class FilterState(Report):
    """A filter after its latest observation. Its size does not depend on their number.

    It also has `status`, `flags`, `ok`, `trusted` and `message`, as a `smcjax.Result` does.

    Attributes:
        log_likelihood: The log of an unbiased estimate of the density of all observations so far.
            It is -inf if every particle died, and NaN after any other failure.
        log_likelihood_se: Its standard error, from the particles' genealogy. Above 0.83 the true
            error may be far larger, and the filter is flagged. None if an earlier release began it.
        weights: One for each particle. They sum to 1.
        num_times: The number of observations seen.
        failed_at: The time at which no usable weight was left, or -1.
        num_nans: The number of weights that were NaN.
    """

    log_likelihood: Array
    log_likelihood_se: Array | None
    weights: Array
    num_times: Array
    _cloud: Cloud
    _key: Array

    @property
    def particles(self) -> PyTree:
        """The latest states, with particles on the first axis."""
        return self._cloud.particles

    def mean(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The mean of `fn(state)`, or of the latest state, given all observations so far."""

        def of_run(run: FilterState) -> PyTree:
            return expectation(run.weights, values_of(fn, run.particles, default_chunk_size()))

        return for_each_run(of_run, self)

    def to_arviz(self, *, coords: Coords = None, dims: Dims = None) -> Any:
        """Draws of the latest state in ArviZ's container, with a chain for each run.

        `sample_stats` holds `log_likelihood` as `log_evidence`. A `FilterResult` adds its figures
        for each time there, and its `means` as the group `filtering_means`.

        Args:
            coords, dims: As for `smcjax.Result.to_arviz`.
        """
        exporting.check_exportable(self)
        return exporting.exported(self, type(self)._groups, coords, dims)

    def _groups(self) -> Groups:
        size = self.weights.size
        draws = exporting.in_chains(self.particles, self.weights, np.arange(size), size)
        figures = exporting.statistics(self, 1, log_evidence=self.log_likelihood)
        return {"posterior": variables(draws, *DRAWS), "sample_stats": figures}

    def _headline(self) -> str:
        sizes = f"{self.weights.size:,} particles, {self.num_times:,} observations"
        error = "" if self.log_likelihood_se is None else f" +/- {self.log_likelihood_se:.3f}"
        return f"log-likelihood = {self.log_likelihood:.3f}{error}; {sizes}"

    def _details(self) -> dict[str, object]:
        return super()._details() | {"se": self.log_likelihood_se, "size": self.weights.size}

    @property
    def _has_posterior(self) -> Array:
        return self.ok | (self.status == Status.BUDGET_SPENT.value)

    @property
    def _usable(self) -> Array:
        is_zero = self.status == Status.ZERO_LIKELIHOOD.value  # which is an estimate too
        return self._has_posterior | is_zero


@pytree
class FilterResult(FilterState):
    """A `FilterState` at the end of a series, and these arrays with a first axis of time.

    Attributes:
        means: The mean of each state, or of `fn` of it, given the observations up to its time.
        ess: The effective sample size.
        log_increments: The log density of each observation, given those before it.
        history: If asked for, all `particles`, normalised `log_weights` and `ancestors`.
    """

    means: PyTree
    ess: Array
    log_increments: Array
    history: Generation | None
    _source: tuple[FeynmanKac, Step] | None  # for smoothing

    def _groups(self) -> Groups:
        groups, means = super()._groups(), jax.tree.map(lambda x: x[None], self.means)
        by_time = {"ess": self.ess, "log_increments": self.log_increments}
        groups["sample_stats"] |= exporting.statistics(self, 1, "time", **by_time)
        return groups | {"filtering_means": variables(means, "chain", "time")}


def state_fields(key: Array, cloud: Cloud, num_times: Array) -> dict[str, Any]:
    """The fields of the `FilterState` that holds a cloud."""
    report, size = report_of(cloud), cloud.log_weights.size
    least_ess = jnp.minimum(cloud.least_ess, cloud.ess)
    collapsed = report.ok & (least_ess < min(_LEAST_ESS, _LEAST_SHARE * size))
    flags, error = report.flags | flags_of((collapsed, Flag.UNEVEN_WEIGHTS)), None
    if cloud.families is not None:
        flags |= flags_of((cloud.variance > GREATEST_VARIANCE, Flag.FEW_ANCESTORS))
        rounding = _ROUNDINGS * precision() * (abs(cloud.log_likelihood) + num_times)
        error = jnp.sqrt(cloud.variance + rounding**2)
    return vars(report) | {
        "flags": flags,
        "log_likelihood": cloud.log_likelihood,
        "log_likelihood_se": error,
        "weights": jax.nn.softmax(cloud.normalised),
        "num_times": jnp.int32(num_times),
        "_cloud": cloud,
        "_key": jax.random.key_data(key),
    }
