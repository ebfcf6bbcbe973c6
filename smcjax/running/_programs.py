"""A plan's algorithm as compiled programs, whose states and results are placed on its devices."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..backend import PyTree, Shards, when
from ..core import Particles, Population, Status
from ..estimators import Lineage
from ..programs import compiled
from ..results import Result
from ..sampler import Plan, State

T = TypeVar("T")

_BY_PARTICLE = Particles, Population, Lineage  # whose arrays all have particles on the last axis


@compiled()
def first_state(plan: Plan, key: Array) -> State:
    """The state before the first stage."""
    return placed(plan.shards, plan.algorithm.init(plan, key))


def next_state(plan: Plan, state: State) -> State:
    """The state after one more stage."""
    return placed(plan.shards, plan.algorithm.step(plan, state))


@compiled()
def step_unless_done(plan: Plan, state: State) -> State:
    """`next_state`, which leaves a finished state as it is."""
    return when(plan.goes_on(state), partial(next_state, plan), state)


def last_state(plan: Plan, key: Array, report: Callable[[State], None] = lambda _: None) -> State:
    """Go from the first state to the one in which the run ends, and report each on the way."""

    def step(state: State) -> State:
        report(state := next_state(plan, state))
        return state

    return plan.algorithm.repeat(plan, step, first_state(plan, key))


@compiled()
def read_result(plan: Plan, state: State) -> Result:
    """The result of a state, finished or not."""
    spent = state.running & ~plan.goes_on(state)
    state = replace(state, status=jnp.where(spent, jnp.int32(Status.BUDGET_SPENT), state.status))
    return placed(plan.shards, plan.algorithm.finish(plan, state))


@compiled()
def whole_run(plan: Plan, key: Array) -> Result:
    """A run as one program."""
    return read_result(plan, last_state(plan, key))


def shardings(shards: Shards, tree: PyTree) -> PyTree:
    """The tree with a sharding in place of each array."""

    def along(axis: int | None, part: PyTree) -> PyTree:
        return jax.tree.map(lambda x: shards.sharding(x.ndim, axis), part)

    def is_split(node: Any) -> bool:
        return isinstance(node, _BY_PARTICLE)

    found = jax.tree.map(lambda x: along(-1 if is_split(x) else None, x), tree, is_leaf=is_split)
    if not isinstance(tree, Result):
        return found
    fields = {name: along(0, getattr(tree, name)) for name in (*tree._per_particle, "weights")}
    final = replace(found._final, log_weights=fields["weights"])
    return replace(found, **fields, _final=final)


def placed(shards: Shards, tree: T) -> T:
    """Hold a traced state or result to its shardings, from which XLA infers all the others."""
    if shards.mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, shardings(shards, tree))
