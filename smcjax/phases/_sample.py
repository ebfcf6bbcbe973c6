"""Some states of every chain, from which the next stage is planned."""

from typing import Self

import jax
from jax import Array

from .._backend import collapse, finite, pytree, xp
from .._core import Particles, Point, Population
from .._reference import MAX_DENSE_DIMENSION
from ._path import GuidedTarget

FEW_DIMENSIONS = 32  # in more, the states are too few for a mixture to follow a shape closely
_MANY_DIMENSIONS, _STRAGGLING = 256, 2.0  # the second over the usual distance
_STATES, _DIMENSIONS_PER_STATE = 32, 12
_STATES_OF_TRAJECTORIES = 16  # as many as a first round makes; more would mostly slow the fit


def states_to_span(dimension: int) -> int:
    """Those of each chain that a dense fit needs, and that one of low rank does not."""
    return dimension // _DIMENSIONS_PER_STATE if dimension <= MAX_DENSE_DIMENSION else 0


@pytree
class Sample:
    """Arrays end in the axes (state, chain), and every device holds them whole."""

    particles: Particles
    heights: Array  # the target's log density
    gradient: Array | None

    @classmethod
    def of(cls, population: Population, target: GuidedTarget, count: int | None = None) -> Self:
        """Evenly spaced states, up to each chain's last."""
        particles, length = population.particles, population.chain_length
        dimension, smooth = len(particles.position), particles.prior_gradient is not None
        least = _STATES_OF_TRAJECTORIES if smooth and dimension > FEW_DIMENSIONS else _STATES
        least = max(least, states_to_span(dimension))
        stride = max(1, length // (count if count and smooth else least))  # a walk takes more steps
        states = slice((length - 1) % stride, None, stride)
        particles = jax.tree.map(lambda x: population.by_chain(x)[..., states, :], particles)
        particles = population.shards.whole(particles)
        gradient = None if particles.prior_gradient is None else target.gradient(particles)
        heights = particles.log_prior + target.power * particles.log_likelihood
        return cls(particles, xp.where(xp.isnan(heights), -xp.inf, heights), gradient)

    @property
    def points(self) -> Point:
        """Those of all states, as columns."""
        position, integers = jax.tree.map(collapse, self.particles.point)
        return Point(finite(position), integers)

    @property
    def ends(self) -> Particles:
        """Where each chain is now."""
        return jax.tree.map(lambda x: x[..., -1, :], self.particles)

    @property
    def typical(self) -> Array:
        """The states that are not far from most chains' ends in any coordinate.

        In many dimensions a straggler hardly shows in a sum over them, and yet spoils a fit.
        """
        position = self.particles.position
        if len(position) <= _MANY_DIMENSIONS:
            return xp.ones(self.heights.shape, bool)
        ends, late = position[:, -1:], position[:, position.shape[1] // 2 :]
        centre = xp.median(ends, axis=2, keepdims=True)
        within = xp.mean(abs(late - ends), axis=1, keepdims=True)
        widths = xp.maximum(
            *(xp.median(x, axis=2, keepdims=True) for x in (within, abs(ends - centre)))
        )
        distances = xp.max(xp.where(widths > 0, abs(position - centre) / widths, 0), axis=0)
        return ~(distances > _STRAGGLING * xp.median(distances[-1]))

    @property
    def rises(self) -> Array:
        """By how much each chain stood higher in the later half of its states."""
        half = len(self.heights) // 2
        return xp.mean(self.heights[-half:] - self.heights[:half], axis=0)
