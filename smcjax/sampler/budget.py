"""Hold a run to a budget of evaluations, and give up a stage that cannot be finished."""

import dataclasses

import jax.numpy as jnp

from smcjax.core.pytree import select
from smcjax.core.status import Status, stopped_early
from smcjax.sampler.plan import Plan
from smcjax.sampler.state import SMCState

_MAX_ALLOWANCE = 2_000_000_000  # a stage is counted in 32-bit integers


def allow(plan: Plan, before: SMCState, state: SMCState) -> Plan:
    """The plan, told what is left for a stage that began at `before` and has come to `state`."""
    if plan.budget is None:
        return plan
    margin = 8 * jnp.finfo(plan.budget.dtype).eps  # for rounding in the sum
    left = jnp.clip(plan.budget * (1 - margin) - before._spent, 0, _MAX_ALLOWANCE)
    left = left.astype(jnp.int32) - (state._counts.evaluations - before._counts.evaluations)
    allowance = jnp.where(state.status == Status.RUNNING, left, 0)
    return dataclasses.replace(plan, model=dataclasses.replace(plan.model, allowance=allowance))


def keep_finished(before: SMCState, after: SMCState) -> SMCState:
    """The state after a stage, or if that was given up, the one before with the added cost."""
    counts = after._counts
    stalled = after.status == Status.STALLED
    cut_short = counts.cut_short & (counts.infinities == 0) & ~stalled
    status = jnp.where(cut_short, jnp.int32(Status.BUDGET_SPENT), after.status)
    given_up = dataclasses.replace(
        before,
        status=status,
        history=dataclasses.replace(before.history, _surplus=after.history._surplus),
        _counts=counts,
        _other_evaluations=before._other_evaluations
        + after.history.num_evaluations[before.num_stages],
    )
    return select(stopped_early(status), given_up, after)
