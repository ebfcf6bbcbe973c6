"""A filter as compiled programs: one step, a whole series, and a series with its score."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import Derivative, PyTree, Varied, as_threefry, compiled
from .._core import Status
from .._models import Function, entry_point
from .._results import reported
from ..estimators import expectation, score
from ._feynman_kac import FeynmanKac, Step
from ._filter_results import FilterResult, FilterState, state_fields
from ._outcomes import success_report, with_fault
from ._scan import Cloud, Generation, Scan
from ._score import mean_score
from ._series import time_indices

_STEPWISE = Derivative(
    refusal="Filter.step cannot be differentiated, since the score needs the particles of every "
    "time. Differentiate the log_likelihood of Filter.run, or of particle_filter."
)


@entry_point(derivative=_STEPWISE)
def filter_step(scan: Scan, words: Array, cloud: Cloud, step: Step) -> FilterState:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return FilterState(**state_fields(key, scan.advance(key, cloud, step)[0], step.time + 1))


def _filtered(
    scan: Scan, key: Array, observations: PyTree, fn: Function | None, num_times: int, history: bool
) -> FilterResult:
    def record(cloud: Cloud, ancestors: Array) -> tuple[Any, ...]:
        values = cloud.particles if fn is None else jax.vmap(fn.__call__)(cloud.particles)
        means = expectation(jnp.exp(cloud.normalised), values)
        kept = Generation._of(cloud, ancestors) if history else None
        return means, jnp.stack([cloud.ess, cloud.log_increment]), kept

    key, steps = as_threefry(key), Step(time_indices(num_times), observations)
    cloud, (means, figures, kept) = scan.run(key, steps, record)
    return FilterResult(
        **state_fields(key, cloud, jnp.int32(num_times)),
        means=means,
        ess=figures[:, 0],
        log_increments=figures[:, 1],
        history=kept,
        _source=(scan.process, steps) if history else None,
    )


def _with_score(inputs: Varied, **static: object) -> tuple[FilterResult, list[Array]]:
    result, gradients, edge, unusable = _scored(inputs, **static)
    score.check_edges(edge, "log_likelihood")
    reported(with_fault(success_report(), unusable, Status.NO_DENSITY))
    return result, gradients


@compiled("num_times", "history")
def _scored(inputs: Varied, num_times: int, history: bool) -> tuple[Any, ...]:
    def source(values: score.Values) -> tuple[FeynmanKac, Step]:
        scan, _, observations, _ = inputs.at(values)
        return scan.process, Step(time_indices(num_times), observations)

    scan, key, observations, fn = inputs.tree
    result, key = _filtered(scan, key, observations, fn, num_times, True), as_threefry(key)
    assert result.history is not None
    gradients, edge, unusable = mean_score(key, source, inputs.values, result.history)
    gradients = score.unless(edge | unusable | ~result.ok, gradients)
    result = result if history else replace(result, history=None, _source=None)
    return result, gradients, edge & result.ok, unusable & result.ok


_SCORE = Derivative(("log_likelihood",), _with_score, reader=3)
filter_run = entry_point("num_times", "history", derivative=_SCORE)(_filtered)
