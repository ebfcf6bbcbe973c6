"""What a filter returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, default_chunk_size, pytree
from .._core import Flag, Status, flags_of
from .._results import DRAWS, Coords, Dims, Groups, exporting, variables
from ..estimators import expectation, for_each_run, values_of
from ._feynman_kac import FeynmanKac, Step
from ._outcomes import Report, report_of
from ._scan import Cloud, Generation

_LEAST_ESS, _LEAST_SHARE = 1.5, 0.015  # below both, a cloud has collapsed


@pytree
class FilterState(Report):
    """A filter after its latest observation. Its size does not depend on their number.

    It also has `status`, `flags`, `ok`, `trusted` and `message`, as a `smcjax.Result` does.

    Attributes:
        log_likelihood: The log of an unbiased estimate of the density of all observations so far.
            It is -inf if every particle died, and NaN after any other failure.
        weights: One for each particle. They sum to 1.
        num_times: The number of observations seen.
        failed_at: The time at which no usable weight was left, or -1.
        num_nans: The number of weights that were NaN.
    """

    log_likelihood: Array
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
        draws = exporting.one_chain(self.particles, self.weights, np.arange(size), size)
        figures = exporting.statistics(self, 1, log_evidence=self.log_likelihood)
        return {"posterior": variables(draws, *DRAWS), "sample_stats": figures}

    def _headline(self) -> str:
        sizes = f"{self.weights.size:,} particles, {self.num_times:,} observations"
        return f"log-likelihood = {self.log_likelihood:.3f}; {sizes}"

    @property
    def _usable(self) -> Array:
        return self.ok | (self.status == Status.ZERO_LIKELIHOOD.value)  # zero is an estimate too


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
    collapsed = report.ok & (cloud.least_ess < min(_LEAST_ESS, _LEAST_SHARE * size))
    return vars(report) | {
        "flags": report.flags | flags_of((collapsed, Flag.UNEVEN_WEIGHTS)),
        "log_likelihood": cloud.log_likelihood,
        "weights": jax.nn.softmax(cloud.normalised),
        "num_times": jnp.int32(num_times),
        "_cloud": cloud,
        "_key": jax.random.key_data(key),
    }
