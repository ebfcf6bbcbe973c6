"""Things to record at every stage, beside the history."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, at, calling, compiled_call, pytree, static, xp
from .._core import accurate_mean, deviations, weighted_mean
from .._models import Function, latent_shapes
from .._results import Batches
from ._plan import Plan, Recorder
from ._state import State


@pytree
class BatchMoments(Recorder):
    """Under data tempering, the evidence and the moments after each batch."""

    capacity: int = static()

    name = "batches"

    def init(self, plan: Plan, state: State) -> Batches:
        def column(*shape: int) -> Array:
            return jnp.full((self.capacity, *shape), jnp.nan, float)

        moments = jax.tree.map(lambda x: column(*x.shape), latent_shapes(plan.model.joint))
        sizes = jnp.zeros(self.capacity, jnp.int32)
        return Batches(jnp.int32(0), sizes, column(), column(), moments, moments)

    def update(self, own: Batches, plan: Plan, weighted: State, moved: State) -> Batches:
        """Add a row, if the stage has reached the end of a batch."""
        weights, complete = moved.population.weights, moved.running & (moved.target.power >= 1)
        values = plan.model.map(
            lambda model, point: jax.tree.map(lambda x: x.astype(float), model.latent(point)[0]),
            moved.population.particles.point,
        )
        mean = jax.tree.map(lambda x: accurate_mean(weights, x), values)
        spread = jax.tree.map(lambda x: weighted_mean(weights, deviations(weights, x) ** 2), values)
        row = moved.target.end, moved.log_evidence, moved.errors.log_evidence_se, mean, spread
        index = jnp.where(complete, own.num_batches, self.capacity)
        old = own.num_observations, own.log_evidence, own.log_evidence_se, own.means, own.variances
        columns = jax.tree.map(lambda column, x: column.at[index].set(x, mode="drop"), old, row)
        return Batches(own.num_batches + complete, *columns)

    def report(self, own: Batches) -> dict[str, Any]:
        return {"batches": own}


@pytree
class Records(Recorder):
    """What a user's function makes of each stage's population."""

    function: Function

    name = "records"

    def init(self, plan: Plan, state: State) -> PyTree:
        def column(x: Array) -> Array:
            blank = jnp.nan if jnp.issubdtype(x.dtype, jnp.inexact) else 0
            return xp.full((plan.max_stages, *x.shape), blank, x.dtype)

        return jax.tree.map(column, self._read(plan, state))

    def update(self, own: PyTree, plan: Plan, weighted: State, moved: State) -> PyTree:
        row = self._read(plan, moved)
        return jax.tree.map(lambda column, x: at(column)[moved.num_stages].set(x), own, row)

    def report(self, own: PyTree) -> dict[str, Any]:
        return {"records": own}

    def options(self) -> dict[str, Any]:
        return {"record": self.function}

    def _read(self, plan: Plan, state: State) -> PyTree:
        particles = plan.model.constrain(state.population.particles.point)
        return compiled_call(Records._call, self, particles, state.population.weights)

    def _call(self, particles: PyTree, weights: Array) -> PyTree:
        with calling("record(particles, weights)"):
            return jax.tree.map(jnp.asarray, self.function(particles, weights))
