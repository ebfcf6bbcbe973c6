"""Stages whose whole weight comes from a forward and a backward kernel (Dai et al. S1)."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend import pytree
from .._core import Flag, Population, Status, effective_sample_size
from .._models import Counts
from ..paths import Advance, Fault, PathWrapper, Target
from ._algorithm import Wrapper
from ._plan import Plan
from ._state import State


@pytree
class Backward(Wrapper):
    """The particles reach each target by their move, so the path only names the targets."""

    def init(self, plan: Plan, key: Array) -> State:
        """The kernel may carry particles of zero likelihood to where it is not zero."""
        state = self.inner.init(plan, key)
        dead = (state.status == Status.ZERO_LIKELIHOOD) | (state.status == Status.NAN_LIKELIHOOD)
        return replace(state, status=jnp.where(dead, jnp.int32(Status.RUNNING), state.status))

    def step(self, plan: Plan, state: State) -> State:
        """Such a move is meant to change the particles' law, and its weights give the ESS."""
        moved = self.inner.step(replace(plan, path=_Unweighted(plan.path)), state)
        flags = moved.flags & (state.flags | ~int(Flag.DRIFT))
        ess = effective_sample_size(moved.population.weights)
        return replace(moved, flags=flags).with_history(state.num_stages, ess=ess)


@pytree
class _Unweighted(PathWrapper):
    rereads = False  # the kernel needs the densities under the target before

    def advance(self, key: Array, target: Target, population: Population, *rest: Any) -> Advance:
        own = self.inner.advance(key, target, population, *rest)
        zeros = jnp.zeros_like(own.log_increments)
        return replace(own, particles=population.particles, log_increments=zeros)

    def audit(self, *moved: Any) -> tuple[list[Fault], Counts]:
        faults, cost = self.inner.audit(*moved)
        return [fault for fault in faults if fault[1] != Status.GROWING_SUPPORT], cost

    def needs_move(self, *reweighted: Any) -> bool:
        return True
