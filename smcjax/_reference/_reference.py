"""A normalised density close to a posterior: a mixture of Student t's in a chart's coordinates."""

import math
from dataclasses import replace
from typing import Self

import jax
from jax import Array

from .._backend import is_traced, logsumexp, pytree, random_uniforms, repeated, xp
from .._core import Point
from .._models import FlatModel
from ._chart import Chart
from ._ellipsoid import Ellipsoid
from ._mixture import Mixture

_ONE_COMPONENT = 0.95  # the weight of one that leaves the others no say


@pytree
class Reference(Mixture):
    """That of the four phases, which follows the model's hierarchy and has a metric for chains."""

    chart: Chart

    @classmethod
    def unfitted(cls, chart: Chart, dimension: int, capacity: int) -> Self:
        """One standard component."""
        log_weights = xp.asarray(xp.where(xp.arange(capacity) == 0, 0.0, -xp.inf), float)
        return cls(repeated(capacity, Ellipsoid.unit(dimension)), log_weights, xp.int32(1), chart)

    @property
    def is_mixed(self) -> Array:
        """Whether much of the weight lies outside the heaviest component."""
        return xp.max(self.log_weights) < math.log(_ONE_COMPONENT)

    def as_start(self) -> Self:
        """The same with a fixed count, since JAX cannot differentiate a loop of unknown length."""
        count = None if self.count is None or is_traced(self.count) else int(self.count)
        parts = jax.tree.map(lambda x: x[:count], (self.components, self.log_weights))
        return replace(self, components=parts[0], log_weights=parts[1], count=None)

    def draw(self, key: Array, model: FlatModel) -> Point:
        """One point, as a `StartDensity` gives it."""
        coordinates = self.draw_coordinates(random_uniforms(key, (self.noise_size, 1)))
        return Point(self.chart.maps(model).bend(coordinates).values[:, 0])

    def log_prob(self, point: Point, model: FlatModel) -> Array:
        """The log density of one point."""
        coordinates, log_volume = self.chart.maps(model).straighten(point.position[:, None])
        return logsumexp(self.log_terms(coordinates)) - log_volume[0]
