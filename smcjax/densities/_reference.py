"""A normalised density close to a posterior: a mixture of Student t's in a chart's coordinates."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..backend import is_traced, product, pytree, random_uniforms, repeated
from ..core import Point
from ..models import FlatModel
from ._chart import Chart
from ._ellipsoid import Ellipsoid, apply, transposed
from ._elliptical import Radial

_MIN_DEGREES_OF_FREEDOM = 8
_ONE_COMPONENT = 0.95  # the weight of one that leaves the others no say
_MAX_GATHERED_DIMENSION = 12  # up to which each point takes a copy of its component's matrix

Linear = Callable[[Array], Array]


class Local(NamedTuple):
    """For each of many points, the shape of a component of its own."""

    centre: Array
    strides: Array
    colour: Linear  # from a displacement of unit scale to one of the coordinates
    whiten: Linear
    whiten_gradient: Linear


@pytree
class Reference:
    """Only the first `count` components are in use, and only they cost any work."""

    chart: Chart
    components: Ellipsoid  # stacked
    log_weights: Array
    count: Array | None  # None: all

    @classmethod
    def unfitted(cls, chart: Chart, dimension: int, capacity: int) -> Self:
        """One standard component."""
        log_weights = jnp.where(jnp.arange(capacity) == 0, 0.0, -jnp.inf).astype(float)
        return cls(chart, repeated(capacity, Ellipsoid.unit(dimension)), log_weights, jnp.int32(1))

    @property
    def radial(self) -> Radial:
        """The law of each component, in its own units."""
        dimension = self.components.centre.shape[1]
        return Radial(dimension, max(_MIN_DEGREES_OF_FREEDOM, dimension))

    @property
    def is_mixed(self) -> Array:
        """Whether much of the weight lies outside the heaviest component."""
        return jnp.max(self.log_weights) < math.log(_ONE_COMPONENT)

    def component(self, index: Array) -> Ellipsoid:
        """One of them."""
        return jax.tree.map(lambda x: x[index], self.components)

    def log_terms(self, coordinates: Array) -> Array:
        """Each component's weighted log density of coordinates, as a row."""

        def include(index: Array, terms: Array) -> Array:
            own = self.component(index)
            distances = jnp.sum(apply(own.inverse, coordinates - own.centre) ** 2, axis=0)
            log_density = self.radial.log_prob(jnp.fmin(distances, 1e37)) - own.log_volume
            return terms.at[index].set(self.log_weights[index] + log_density)

        empty = jnp.full((self.log_weights.size, coordinates.shape[1]), -jnp.inf, float)
        return jax.lax.fori_loop(0, self._used, include, empty)

    def local(self, labels: Array) -> Local:
        """The components with these indices."""
        parts, (present, count) = self.components, self._present(labels)

        def linear(matrices: Array, turn: Linear = lambda matrix: matrix) -> Linear:
            if 1 < matrices.shape[2] <= _MAX_GATHERED_DIMENSION:
                own = jax.vmap(turn)(matrices)[labels].T
                return lambda columns: jnp.sum(own * columns[:, None], axis=0)
            first = turn(matrices[present[0]])  # usually the only one, so it is copied out once

            def each(columns: Array) -> Array:
                def include(place: Array, done: Array) -> Array:
                    own = apply(turn(matrices[present[place]]), columns)
                    return jnp.where(labels == present[place], own, done)

                return jax.lax.fori_loop(1, count, include, apply(first, columns))

            return each

        centre, strides = parts.centre[labels, :, 0].T, parts.strides[labels, :, 0].T
        colour, whiten = linear(parts.factor), linear(parts.inverse)
        return Local(centre, strides, colour, whiten, linear(parts.factor, transposed))

    def sample(self, model: FlatModel, uniforms: Array) -> tuple[Array, Array]:
        """A position for each column of `1 + radial.noise_size` uniforms, and its log density."""
        local = self.local(choose(self.log_weights[:, None], uniforms[0]))
        coordinates = local.centre + local.colour(self.radial.draw(uniforms[1:]))
        position, log_volume = self.chart.position(model, coordinates)
        return position, jax.nn.logsumexp(self.log_terms(coordinates), axis=0) - log_volume

    def as_start(self) -> Self:
        """The same with a fixed count, since JAX cannot differentiate a loop of unknown length."""
        count = None if self.count is None or is_traced(self.count) else int(self.count)
        parts = jax.tree.map(lambda x: x[:count], (self.components, self.log_weights))
        return replace(self, components=parts[0], log_weights=parts[1], count=None)

    def draw(self, key: Array, model: FlatModel) -> Point:
        """One point, as a `StartDensity` gives it."""
        uniforms = random_uniforms(key, (1 + self.radial.noise_size, 1))
        return Point(self.sample(model, uniforms)[0][:, 0])

    def log_prob(self, point: Point, model: FlatModel) -> Array:
        """The log density of one point."""
        coordinates, log_volume = self.chart.coordinates(model, point.position[:, None])
        return jax.nn.logsumexp(self.log_terms(coordinates)) - log_volume[0]

    def _present(self, labels: Array) -> tuple[Array, Array | int]:
        """The components that have any of the points, at the front of a list, and their number.

        A start takes them all: its points are drawn under `vmap`, and each would copy a matrix.
        """
        places = jnp.arange(self.log_weights.size)
        if self.count is None:
            return places, places.size
        seen = jnp.any(labels == places[:, None], axis=1)
        ranks = jnp.sum(seen & (places <= places[:, None]), axis=1)
        return jnp.sum(ranks <= places[:, None], axis=1), ranks[-1]

    @property
    def _used(self) -> Array | int:
        return self.log_weights.size if self.count is None else self.count


def choose(log_terms: Array, uniforms: Array) -> Array:
    """For each uniform, a row in proportion to the exponentials of its column."""
    odds = jnp.exp(log_terms - jnp.max(log_terms, axis=0))
    totals = product(jnp.tri(len(odds)), odds)  # running sums, in one kernel
    return jnp.sum(totals[:-1] < uniforms * totals[-1] * (1 - 1e-6), axis=0, dtype=jnp.int32)
