"""Hold a run to a budget of simulations, and give up a stage that cannot be finished."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend import pytree, select, xp
from .._core import Status, stopped_early
from .._sampler import Plan, State, Wrapper

_MAX_ALLOWANCE = 2_000_000_000  # a stage is counted in 32-bit integers


def allowance(limit: Array, state: State) -> Array:
    """The simulations that a budget leaves to the next stage."""
    margin = 8 * xp.finfo(limit.dtype).eps  # for rounding in the sum
    left = xp.clip(limit * (1 - margin) - state.spent, 0, _MAX_ALLOWANCE)
    return xp.where(state.running, left.astype(xp.int32), 0)


@pytree
class Budget(Wrapper):
    """It tells the model what is left, which the searches for hits then heed."""

    limit: Array

    def step(self, plan: Plan, state: State) -> State:
        model: Any = plan.model
        model = replace(model, allowance=allowance(self.limit, state))
        after = self.inner.step(replace(plan, model=model), state)

        counts, stalled = after.counts, after.status == Status.STALLED
        cut_short = counts.cut_short & (counts.infinities == 0) & ~stalled
        status = jnp.where(cut_short, jnp.int32(Status.BUDGET_SPENT), after.status)
        wasted = after.history.num_evaluations[state.num_stages]
        history = replace(state.history, _surplus=after.history._surplus)
        given_up = replace(state, status=status, history=history, counts=counts)
        given_up = replace(given_up, other_evaluations=state.other_evaluations + wasted)
        return select(stopped_early(status), given_up, after)
