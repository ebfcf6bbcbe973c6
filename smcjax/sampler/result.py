"""What a run returns."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from smcjax.core.checks import check_count, check_key, is_traced
from smcjax.core.outcome import Outcome
from smcjax.core.pytree import PyTree, pytree, static
from smcjax.core.resampling import systematic
from smcjax.estimators._batches import Batches
from smcjax.estimators._errors import Errors
from smcjax.estimators._expectation import expectation, for_each_run, values_of
from smcjax.estimators._recycling import Recycled
from smcjax.estimators._refinement import Refinement
from smcjax.models.joint import Layout
from smcjax.sampler.state import Ending, History, Source
from smcjax.sampler.summary import Summary, summarise


@pytree
class Result(Outcome):
    """A weighted sample from the posterior, the evidence, and how the run went.

    It is a pytree. Under `vmap` every array gains a leading axis of runs, which `mean`,
    `mean_se` and `resample` keep.

    Attributes:
        particles: The prior's pytree, in the constrained space, with particles on the first axis.
        weights: One for each particle. They sum to 1.
        log_evidence: log Z. NaN if the run failed, or -inf if every likelihood was zero.
        log_evidence_se: Its standard error, estimated from this run alone.
        refined: Whether these two come from `refinement`, and not from the plain SMC estimate.
        smc_log_evidence: The plain estimate: the product of the stages' ratios.
        smc_log_evidence_se: Its standard error.
        refinement: The refined estimate with its diagnostics, or None if none was made.
        recycled: The estimates that `recycle=` asked for, by name.
        batches: Under data tempering, the evidence and the moments after each batch.
        status: A `smcjax.Status`, as an integer array.
        flags: The bits of `smcjax.Flag`, as an integer array.
        num_stages: The number of stages run.
        num_nans: The number of evaluations at which the log-likelihood was NaN.
        num_divergences: The number of unadjusted trajectories that diverged.
        history: A `smcjax.History` of the stages.
    """

    particles: PyTree
    weights: Array
    log_evidence: Array
    log_evidence_se: Array
    refined: Array
    smc_log_evidence: Array
    smc_log_evidence_se: Array
    refinement: Refinement | None
    recycled: dict[str, Recycled]
    batches: Batches | None
    status: Array
    flags: Array
    num_stages: Array
    num_nans: Array
    num_divergences: Array
    history: History
    _other_evaluations: Array  # terms that the history does not hold
    _surplus: Array  # terms, among the evaluations
    _source: Source
    _ending: Ending
    _highest: Array  # log-likelihood, or score
    _bad_coordinate: Array
    _layout: Layout = static()
    _chunk_size: int = static()

    _per_particle: ClassVar[tuple[str, ...]] = ("particles",)  # the fields that a pool joins

    @property
    def num_evaluations(self) -> Any:
        """The number of points at which the likelihood, with or without its gradient, was run."""
        return total(self.history.num_evaluations) + total(self._other_evaluations)

    def mean(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The posterior mean of `fn(particle)`, which may be any pytree, or of the particle."""
        return for_each_run(lambda run: expectation(run.weights, run._values(fn)), self)

    def mean_se(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The Monte Carlo standard error of `mean(fn)`, estimated from this run alone."""
        return for_each_run(lambda r: _mean_se(r._ending.errors, r.weights, r._values(fn)), self)

    def resample(self, key: Array, n: int) -> PyTree:
        """`n` equally weighted draws, in random order."""
        n, runs = check_count("n", n), self.weights.shape[:-1]
        keys = jax.random.split(check_key(key), runs)
        return for_each_run(lambda run, k: _resample(k, run.weights, run.particles, n), self, keys)

    def summary(self) -> Summary:
        """Weighted statistics of every scalar, as a dictionary that prints as a table."""
        self._check_text("summary")
        return summarise(self.particles, self.weights, self.mean_se(), footer=self._outcome())

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray) or is_traced(self.status):
            return "Result(...)"
        if self.status.ndim:
            return f"Result(a batch of shape {self.status.shape}, {np.sum(self.ok)} ok)"
        return f"Result({self._outcome()})"

    def _outcome(self) -> str:
        line = (
            f"log Z = {self.log_evidence:.3f} +/- {self.log_evidence_se:.2g}"
            f"{' (refined)' if self.refined else ''}; "
            f"{self.weights.size:,} particles, {self.num_stages} stages, {self._effort()}"
        )
        return line if self.trusted else f"{line}\n{self.message}"

    def _effort(self) -> str:
        return f"{self.num_evaluations:,} evaluations"

    def _values(self, fn: Callable[[PyTree], PyTree] | None) -> PyTree:
        return values_of(fn, self.particles, self._chunk_size, self._ending.shards)

    def _details(self) -> dict[str, Any]:
        layout, coordinate = self._layout, int(self._bad_coordinate)
        sites = layout.sites if coordinate < 0 else [layout.real_coordinates[coordinate]]
        return {
            "site": " or ".join(repr(site.name) for site in sites),
            "temperature": float(self.history.temperature[self.num_stages - 1]),
            "score": float(self._highest),
            "num_nans": int(self.num_nans),
            "num_divergences": int(self.num_divergences),
        }


def total(counts: Array) -> Any:
    """The sum over the last axis. NumPy can count past 2^31 even when JAX is in 32-bit mode."""
    return (counts if is_traced(counts) else np.asarray(counts, np.int64)).sum(axis=-1)


@jax.jit
def _mean_se(errors: Errors, weights: Array, values: PyTree) -> PyTree:
    def of_leaf(leaf: Array) -> Array:
        columns = leaf.reshape(len(leaf), -1).T.astype(weights.dtype)
        of_column = functools.partial(errors.mean_se, weights)
        return jax.lax.map(of_column, columns).reshape(leaf.shape[1:])

    return jax.tree.map(of_leaf, values)


@functools.partial(jax.jit, static_argnames="count")
def _resample(key: Array, weights: Array, particles: PyTree, count: int) -> PyTree:
    order_key, draw_key, shuffle_key = jax.random.split(key, 3)
    # In stored order, evenly spaced draws could all come from one chain.
    order = jax.random.permutation(order_key, weights.size)
    drawn = jax.random.permutation(shuffle_key, order[systematic(draw_key, weights[order], count)])
    return jax.tree.map(lambda x: x[drawn], particles)
