"""How a run went."""

from typing import Any

import jax
import numpy as np

from .._backend import to_numpy
from .._results import Result, check_posterior
from ..paths import measure_of
from ..ssm import FilterResult
from ._panels import check_run, finish, panels

_WIDE_RANGE = 30  # of positive values, beyond which a scale is logarithmic
_FEW_STAGES = 60  # which get a marker each


def stages(result: Result, *, axes: object = None, label: str | None = None) -> np.ndarray:
    """Six panels by stage: the path, log Z, the ESS, acceptance, mixing and surviving roots.

    Args:
        result: One run of `smcjax.sample` or of ABC. It need not have finished.
        axes: Six axes, such as those of an earlier call.
        label: Its name in a legend.

    Example:
        >>> import jax, numpyro.distributions as dist, smcjax
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x, 0.01).log_prob(1.0))
        >>> axes = smcjax.plots.stages(smcjax.sample(jax.random.key(0), model))
        >>> axes[0].get_ylabel()
        'temperature'
    """
    check_run(result, Result, "smcjax.sample or smcjax.abc")
    count = int(result.num_stages)
    history = jax.tree.map(lambda x: to_numpy(x)[:count], result.history)
    columns = {
        measure_of(result._provenance.path): history.temperature,
        "log Z": history.log_evidence,
        "ESS": history.ess,
        "acceptance": history.acceptance,
        "correlation with ancestor": history.correlation,
        "surviving prior draws": history.num_roots,
    }
    axes, numbers = panels(axes, 6, 3, (3.2, 2.3), sharex=True), np.arange(1, count + 1)
    for own, (name, values) in zip(axes, columns.items(), strict=True):
        # A stage that needed no move has no acceptance, and lines would not join those that do.
        shown = np.isfinite(values)
        marker = "." if shown.sum() <= _FEW_STAGES else None
        own.plot(numbers[shown], values[shown], marker=marker, label=label)
        own.set_ylabel(name)
        own.locator_params(axis="x", integer=True, min_n_ticks=1)
    _band(axes[1], numbers, history.log_evidence, history.log_evidence_se)
    axes[2].update_datalim([(1, 0)])
    axes[2].autoscale_view()
    axes[3].set_ylim(0, 1.05)
    axes[4].set_ylim(-0.2, 1.05)
    if axes[0].get_ylabel() not in ("observations", "components"):
        _log_if_wide(axes[0], history.temperature)
    _log_if_wide(axes[5], history.num_roots)
    for own in axes[3:]:
        own.set_xlabel("stage")
    finish(axes[0], label)
    return axes


def evidence(
    result: Result | FilterResult,
    *,
    baseline: Result | FilterResult | None = None,
    axes: object = None,
    label: str | None = None,
) -> Any:
    """The log evidence against the observations seen, within two standard errors.

    Args:
        result: One run with `smcjax.paths.data_tempering`, or a filter, which has no band.
        baseline: Another model's run on the same data, to show the log Bayes factor against it.
        axes: One axes.
        label: Its name in a legend.

    Example:
        >>> import jax, jax.numpy as jnp, numpyro.distributions as dist, smcjax
        >>> y = jnp.array([0.5, 1.0, 2.0])
        >>> model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x).log_prob(y))
        >>> result = smcjax.sample(jax.random.key(0), model, path=smcjax.paths.data_tempering())
        >>> smcjax.plots.evidence(result).get_xlabel()
        'observations'
    """
    seen, values, errors = _by_observations(result)
    if baseline is not None:
        other = _by_observations(baseline)
        seen, own, theirs = np.intersect1d(seen, other[0], return_indices=True)
        if not seen.size:
            raise ValueError("result and baseline never saw the same number of observations.")
        values, errors = values[own] - other[1][theirs], np.hypot(errors[own], other[2][theirs])
    (axes,) = panels(axes, 1, 1, (6.4, 3.2))
    axes.plot(seen, values, marker="." if seen.size <= _FEW_STAGES else None, label=label)
    _band(axes, seen, values, errors)
    axes.set(xlabel="observations", ylabel="log Z" if baseline is None else "log Bayes factor")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    finish(axes, label)
    return axes


def _by_observations(result: Result | FilterResult) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    check_run(result, Result | FilterResult, "smcjax.sample or smcjax.ssm.particle_filter")
    if isinstance(result, FilterResult):
        check_posterior(result)
        values = np.cumsum(to_numpy(result.log_increments), dtype=np.float64)
        return np.arange(1, values.size + 1), values, np.full(values.size, np.nan)
    if (batches := result.batches) is None:
        raise ValueError(
            "This result has no evidence by observations; run with "
            "path=smcjax.paths.data_tempering(), and do not pool."
        )
    columns = batches.num_observations, batches.log_evidence, batches.log_evidence_se
    seen, values, errors = (to_numpy(x)[: int(batches.num_batches)] for x in columns)
    return seen, values, errors


def _log_if_wide(axes: Any, values: np.ndarray) -> None:
    values = values[np.isfinite(values)]
    if values.size and 0 < _WIDE_RANGE * values.min() < values.max():
        axes.set_yscale("log")


def _band(axes: Any, places: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
    """Two standard errors about the last line."""
    colour = axes.lines[-1].get_color()
    axes.fill_between(
        places, values - 2 * errors, values + 2 * errors, color=colour, alpha=0.25, lw=0
    )
