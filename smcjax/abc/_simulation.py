"""A simulator as kernels see it.

A particle carries minus its distance as its log-likelihood. Tolerances are then levels, and the
simulated data need not be kept.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, keys_at, pytree, static
from .._core import Particles, Point
from .._models import Counts, FlatModel
from ._model import Simulator

PILOT_SIZE = 1000  # simulations, from which the scales of the default distance are found
_PILOT_SEED = 0x5CA1E5  # not the run's, so that a tolerance means the same in every run
_ROUNDING = 1e-5  # by which a user's distance may fall below zero


@pytree
class SimulatedModel(FlatModel):
    joint: Simulator
    piloted: bool = static(default=False)  # whether simulations gave its scales
    allowance: Array | None = None  # the simulations that a budget leaves to this part of a stage

    @property
    def as_given(self) -> Simulator:
        return replace(self.joint, scales=None) if self.piloted else self.joint

    def on_one_device(self) -> Self:
        allowance = None if self.allowance is None else self.allowance // self.shards.count
        return replace(super().on_one_device(), allowance=allowance)

    def after(self, cost: Counts) -> Self:
        if self.allowance is None:
            return self
        failed = cost.cut_short | (cost.infinities > 0)
        return replace(self, allowance=jnp.where(failed, 0, self.allowance - cost.evaluations))

    def populate(self, key: Array, count: int) -> tuple[Particles, Counts]:
        draw_key, simulation_key = jax.random.split(key)
        points = self.draw(draw_key, count)
        scores, counts = self.simulate(simulation_key, points)
        return replace(self.unsimulated(points), log_likelihood=scores), counts

    def unsimulated(self, points: Point) -> Particles:
        """Particles that know their log prior alone."""
        return self.evaluate(points)[0]

    def simulate(self, key: Array, points: Point) -> tuple[Array, Counts]:
        """Minus the distance of one simulation at each point, or -inf if it failed."""
        return _scored(self._measure(Simulator.distance, key, points))

    def simulate_keeping(
        self, key: Array, points: Point, keeps: bool
    ) -> tuple[Array, object, Counts]:
        """The same, with each summary less the observed between the two, if it `keeps` those."""

        def both(joint: Simulator, summary: PyTree) -> Array:
            return jnp.append(
                joint.distance(summary), joint.differences(summary) if keeps else jnp.zeros(0)
            )

        values = self._measure(both, key, points)
        scores, counts = _scored(values[0])
        return scores, values[1:] if keeps else None, counts

    def probe(self, points: Point) -> Array:
        return jnp.stack([super().probe(points), self.simulate(jax.random.key(0), points)[0]])

    def pilot(self, key: Array, count: int) -> tuple[Point, Array]:
        """Draws from the prior, and the summary of a simulation at each, less the observed."""
        draw_key, simulation_key = jax.random.split(key)
        points = self.draw(draw_key, count)
        return points, self._measure(Simulator.differences, simulation_key, points)

    def pilot_statistics(self) -> Array:
        """Those from which each statistic's spread under the prior is found."""
        return self.pilot(jax.random.key(_PILOT_SEED), PILOT_SIZE)[1]

    def _measure(self, measure: Callable[..., Array], key: Array, points: Point) -> Array:
        def simulate(model: SimulatedModel, inputs: tuple[Array, Point]) -> Array:
            joint = model.joint
            value = joint.with_log_prior(model.layout.unflatten(inputs[1]))[0]
            return joint.simulate(inputs[0], value, partial(measure, joint))

        keys = keys_at(key, jnp.arange(points.position.shape[-1]))
        return self.map(simulate, (keys, points))


def _scored(distances: Array) -> tuple[Array, Counts]:
    failed, negative = jnp.isnan(distances), distances < -_ROUNDING
    counts = Counts.of(failed, negative, jnp.zeros_like(failed))
    return jnp.where(failed, -jnp.inf, -jnp.maximum(distances, 0)), counts
