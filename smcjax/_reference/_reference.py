"""A normalised density close to a posterior: a mixture of Student t's in a chart's coordinates."""

import math
from dataclasses import replace
from typing import Self

import jax
from jax import Array

from .._backend import is_traced, logsumexp, pytree, random_uniforms, repeated, xp
from .._core import Point
from .._models import FlatModel, Layout, ranges_of
from ._chart import Chart
from ._ellipsoid import Ellipsoid
from ._histograms import Histograms
from ._mixture import Mixture

_ONE_COMPONENT = 0.95  # the weight of one that leaves the others no say


@pytree
class Reference(Mixture):
    """That of the four phases, which follows the model's hierarchy and has a metric for chains."""

    chart: Chart
    histograms: Histograms | None = None  # of any integers

    @classmethod
    def unfitted(cls, chart: Chart, model: FlatModel, capacity: int) -> Self:
        """One standard component."""
        log_weights = xp.asarray(xp.where(xp.arange(capacity) == 0, 0.0, -xp.inf), float)
        components, ranges = (
            repeated(capacity, Ellipsoid.unit(model.dimension)),
            ranges_of(model.joint),
        )
        histograms = Histograms.unfitted(ranges, capacity) if ranges.low.size else None
        return cls(components, log_weights, xp.int32(1), chart, histograms)

    @property
    def point_noise_size(self) -> int:
        """The number of uniforms that one of `draw_points` takes."""
        return self.noise_size + (0 if self.histograms is None else self.histograms.edges.shape[1])

    @property
    def is_mixed(self) -> Array:
        """Whether much of the weight lies outside the heaviest component."""
        return xp.max(self.log_weights) < math.log(_ONE_COMPONENT)

    def as_start(self) -> Self:
        """The same with a fixed count, since JAX cannot differentiate a loop of unknown length."""
        count = None if self.count is None or is_traced(self.count) else int(self.count)
        parts = jax.tree.map(lambda x: x[:count], (self.components, self.log_weights))
        own = self.histograms
        own = own and replace(own, edges=own.edges[:count], masses=own.masses[:count])
        return type(self)(parts[0], parts[1], None, self.chart, own)

    def draw_points(self, uniforms: Array, layout: Layout) -> Point:
        """Coordinates and integers, for each column of uniforms."""
        coordinates = self.draw_coordinates(uniforms[: self.noise_size])
        if self.histograms is None:
            return Point(coordinates)
        integers = self.histograms.drawn(self.draw_labels(uniforms), uniforms[self.noise_size :])
        return Point(coordinates, integers.astype(layout.integer_type))

    def log_terms_at(self, coordinates: Array, integers: Array | None) -> Array:
        """`log_terms`, with the probabilities of any integers."""
        if self.histograms is None or integers is None:
            return self.log_terms(coordinates)
        count = self.log_weights.size if self.count is None else self.count
        return self.log_terms(coordinates) + self.histograms.log_probs(integers, count)

    def log_probs(self, points: Point, model: FlatModel) -> Array:
        """The log density of each column, in the model's own terms."""
        maps = self.chart.maps(model, points.discrete)
        coordinates, log_volume = maps.straighten(points.position)
        return logsumexp(self.log_terms_at(coordinates, points.discrete), axis=0) - log_volume

    def draw(self, key: Array, model: FlatModel) -> Point:
        """One point, as a `StartDensity` gives it."""
        uniforms = random_uniforms(key, (self.point_noise_size, 1))
        coordinates, integers = self.draw_points(uniforms, model.layout)
        position = self.chart.maps(model, integers).bend(coordinates).values
        return jax.tree.map(lambda x: x[:, 0], Point(position, integers))

    def log_prob(self, point: Point, model: FlatModel) -> Array:
        """The log density of one point."""
        return self.log_probs(jax.tree.map(lambda x: x[:, None], point), model)[0]
