"""What to tell the user about a filter, or about what was drawn with one."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .._backend import pytree, select
from .._core import Flag, Status, flags_of
from .._results import Outcome
from ._scan import Cloud

_STATUS_ADVICE = {
    Status.SUCCESS: "The run finished.",
    Status.ZERO_LIKELIHOOD: (
        "Every particle had zero weight at {when}, so the likelihood is estimated as zero. "
        "Check that observation; if the model allows it, use more particles or a proposal."
    ),
    Status.NAN_LIKELIHOOD: (
        "Every weight was NaN or zero at {when}. Look for a negative scale, a singular "
        "covariance or overflow. If that observation is partly missing, its distribution must have "
        "a log_prob with a term for each entry, or be a MultivariateNormal."
    ),
    Status.INFINITE_LIKELIHOOD: (
        "A weight was +inf at {when}. Look for a scale of zero, or a proposal that has no "
        "density where it draws."
    ),
    Status.NO_DENSITY: (
        "The transition's log_prob is NaN or +inf at its own draws, or overlooks a part of the "
        "state that is deterministic. Write that part as a numpyro.distributions.Delta, or use "
        'method="genealogy" without replicas.'
    ),
    Status.BUDGET_SPENT: (
        "The filter is short of target_se, with an error of {se:.2g} from {size:,} particles. It "
        "adds particles only outside jit and vmap, and up to about five minutes for a run. Name a "
        "larger num_particles, or give it a proposal. An error below a millionth of the "
        "log-likelihood needs 64 bits."
    ),
    Status.IMPOSSIBLE_START: (
        "start holds NaN, or takes a step that the transition rules out. Give a path that the "
        "model allows, or leave start out."
    ),
}
_FLAG_ADVICE = {
    Flag.NAN_LIKELIHOOD: "{num_nans} weights were NaN, and were counted as zero.",
    Flag.UNEVEN_WEIGHTS: (
        "At some time, one particle carried nearly all the weight, so the means may be far off and "
        "the log-likelihood too low. Use more particles or a proposal, and look for an outlier."
    ),
    Flag.FEW_ANCESTORS: (
        "The particles descend from so few that the log-likelihood may be far too low, by more "
        "than its standard error. Use more particles or a proposal, or let particle_filter choose "
        "them, by leaving num_particles out in a call outside jit and vmap."
    ),
    Flag.DISAGREEMENT: (
        "The log-likelihood holds, but means and log_increments come from filters that lost the "
        "state for a while, as after an outlier or a jump. For the states, use smooth."
    ),
    Flag.POOR_MIXING: (
        "Poor mixing: the state at some time was renewed in under 1% of sweeps, as update_rate "
        "shows, or hardly moved. Use more particles or sweeps, or a proposal. With replicas, also "
        "lower look_ahead_power."
    ),
}


@pytree
class Report(Outcome):
    """How a run went.

    Attributes:
        status: A `smcjax.Status`, as an integer array.
        flags: The bits of `smcjax.Flag`, as an integer array.
        failed_at: The time at which no usable weight was left, or -1.
        num_nans: The number of weights that were NaN.
    """

    status: Array
    flags: Array
    failed_at: Array
    num_nans: Array

    _status_advice: ClassVar = _STATUS_ADVICE
    _flag_advice: ClassVar = _FLAG_ADVICE

    def _details(self) -> dict[str, object]:
        when = f"time {self.failed_at}" if self.failed_at >= 0 else "some time"
        return {"when": when, "num_nans": int(self.num_nans)}


def success_report() -> Report:
    """Nothing has gone wrong."""
    return Report(jnp.int32(Status.SUCCESS), jnp.int32(0), jnp.int32(-1), jnp.int32(0))


def report_of(cloud: Cloud) -> Report:
    """How the scan went that ended in this cloud."""
    failed_at = jnp.where(cloud.status == Status.SUCCESS, -1, cloud.num_valid)
    flags = flags_of((cloud.num_nans != 0, Flag.NAN_LIKELIHOOD))
    return Report(cloud.status, flags, failed_at, cloud.num_nans)


def with_fault(report: Report, condition: Array, status: Status) -> Report:
    """The report, failed if the condition holds and nothing had failed before."""
    fault = jnp.where(condition & report.ok, jnp.int32(status), report.status)
    return Report(fault, report.flags, report.failed_at, report.num_nans)


def joined(earlier: Report, later: Report) -> Report:
    """The first failure of two, and the doubts of both."""
    first = select(earlier.ok, later, earlier)
    flags, num_nans = earlier.flags | later.flags, earlier.num_nans + later.num_nans
    return Report(first.status, flags, first.failed_at, num_nans)


def merged(reports: Report) -> Report:
    """`joined`, over a batch."""
    first, flags = jnp.argmin(reports.ok), jnp.bitwise_or.reduce(reports.flags)
    num_nans = jnp.sum(reports.num_nans, dtype=jnp.int32)
    return Report(reports.status[first], flags, reports.failed_at[first], num_nans)
