"""Coordinates in which a posterior is closer to normal: funnels undone, margins made symmetric."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._backend import PyTree, finite, fori_loop, in_chunks, in_slices, over_columns, pytree, xp
from .._core import Point, average, weighted_mean
from .._models import (
    FlatModel,
    Frame,
    Joint,
    Observation,
    dependent_sites,
    prior_frame,
    scaled_coordinates,
    widest_batch,
)
from ._ellipsoid import MAX_DENSE_DIMENSION
from ._funnel import Funnel
from ._maps import Bent, Chain, Map
from ._margins import MarginWarp
from ._products import Products
from ._stretches import Stretches
from ._switches import Switches

T = TypeVar("T")
_ITERATIONS = 6


@pytree
class Chart:
    """A smooth bijection between positions and coordinates, for each value of any integers."""

    observation: Observation | None = None  # follows the model's own hierarchy, if it has one
    funnel: Funnel | None = None
    margins: MarginWarp | None = None  # their fit needs gradients
    switches: Switches | None = None  # which come first
    products: Products | None = None  # which come before the funnel, and need gradients too
    stretches: Stretches | None = None  # which come last, where ellipsoids are diagonal

    @classmethod
    def plain(cls, model: FlatModel, recentres: bool, switches: Switches | None = None) -> Self:
        """One whose other layers have seen no particle yet."""
        size = model.dimension
        recentres = recentres and bool(dependent_sites(model.joint))
        return cls(
            Observation(*xp.zeros((3, size))) if recentres else None,
            Funnel.none(size) if size > 1 else None,
            MarginWarp.none(size) if model.with_gradient else None,
            switches,
            Products.none(model.layout) if model.with_gradient else None,
            Stretches.none(size) if model.with_gradient and size > MAX_DENSE_DIMENSION else None,
        )

    def maps(self, model: FlatModel, integers: Array | None = None) -> Chain:
        """They straighten the positions of columns with these integers into coordinates."""
        switches, integers = self._switched(integers)
        hierarchy = self.observation and _Recentring(model, self, integers)
        return Chain(
            [switches, hierarchy, self.products, self.funnel, self.margins, self.stretches]
        )

    def recentred(
        self, model: FlatModel, points: Point, weights: Array
    ) -> tuple[Self, Array, Array]:
        """With only the hierarchy refitted, and the sample's coordinates and log volumes."""
        chart = self.plain(model, self.observation is not None, self.switches)
        switches, integers = self._switched(points.discrete)
        position, log_volume = Chain([switches]).straighten(points.position)
        if self.observation is None:
            return chart, position, log_volume
        prior = _prior_frames(model, Point(position, integers))
        chart = replace(chart, observation=_observed(model, prior, position, weights))
        values, own = _in_frames(chart, prior, position)
        return chart, finite(values), log_volume + own

    def refit(
        self,
        model: FlatModel,
        points: Point,
        heights: Array,
        gradients: tuple[Array, Array] | None,
        weights: Array,
    ) -> tuple[Self, Array, Array, Array | None]:
        """The chart for a weighted sample, and the sample's coordinates, log volumes and scores.

        The gradients are those of its log density and of the log-likelihood.
        """
        chart, values, log_volume = self.recentred(model, points, weights)
        if self.products is not None and gradients is not None:
            products = Products.fitted(model.layout, points.position, gradients[1], weights)
            values, own = products.straighten(values)
            chart, log_volume = replace(chart, products=products), log_volume + own
        if self.funnel is not None:
            funnel = Funnel.of_chains(values, heights + log_volume, weights)
            values, own = funnel.straighten(values)
            chart, log_volume = replace(chart, funnel=funnel), log_volume + own
        if gradients is None:
            return chart, values, log_volume, None
        scores = chart.maps(model, points.discrete).bend(values).scores(gradients[0])
        margins = MarginWarp.fitted(values, scores, weights)
        values, own = margins.straighten(values)
        scores = margins.bend(values).scores(scores)
        return replace(chart, margins=margins).stretched(values, log_volume + own, scores, weights)

    def stretched(
        self, values: Array, log_volume: Array, scores: Array, weights: Array
    ) -> tuple[Self, Array, Array, Array]:
        """With any stretches fitted to a sample that the other maps have straightened."""
        if self.stretches is None:
            return self, values, log_volume, scores
        stretches = Stretches.fitted(values, scores, weights)
        values, own = stretches.straighten(values)
        scores = stretches.bend(values).scores(scores)
        return replace(self, stretches=stretches), values, log_volume + own, scores

    def _switched(self, integers: Array | None) -> tuple[Map | None, Array | None]:
        """The first map, and the integers under which the others see what it gives."""
        if self.switches is None or integers is None:
            return None, integers
        fixed = xp.broadcast_to(self.switches.integers, integers.shape)
        return self.switches.given(integers), fixed


class _Recentring(NamedTuple):
    """The one map that depends on the model, and so is compiled."""

    model: FlatModel
    chart: Chart  # whose arrays go to the device once
    integers: Array | None

    def straighten(self, values: Array) -> tuple[Array, Array]:
        prior = _prior_frames(self.model, Point(values, self.integers))
        return _in_frames(self.chart, prior, values)

    def bend(self, values: Array) -> Bent:
        points = Point(values, self.integers)

        def pull_back(gradient: Array, power: ArrayLike) -> Array:
            batch = points, gradient, xp.full(values.shape[1], power, float)
            return _by_slices(self.model, _pulled_back, batch, self.chart)

        return Bent(*_by_slices(self.model, _placed, points, self.chart), pull_back)


def _prior_frames(model: FlatModel, points: Point) -> Frame:
    return _by_slices(model, _frames, points, None)


def _in_frames(chart: Chart, prior: Frame, position: Array) -> tuple[Array, Array]:
    frame = _updated(chart, prior)
    return (position - frame.location) / frame.scale, _log_volume(frame)


def _by_slices(model: FlatModel, function: Callable[..., tuple[T, None]], *inputs: PyTree) -> T:
    """They take the joint alone, so that one program serves with gradients and without."""
    width, most = min(model.slice_size, model.chunk_size), model.chunk_size
    return in_slices(function, inputs[0], model.joint, *inputs[1:], width=width, at_once=most)[0]


def _frames(joint: Joint, observation: Observation | None, points: Point) -> tuple[Frame, None]:
    frames = over_columns(lambda x: prior_frame(joint, x, observation))
    return in_chunks(frames, points, widest_batch(joint)), None


def _placed(joint: Joint, chart: Chart, points: Point) -> tuple[tuple[Array, Array], None]:
    frame = _updated(chart, _frames(joint, chart.observation, points)[0])
    return (frame.location + frame.scale * points.position, _log_volume(frame)), None


def _pulled_back(
    joint: Joint, chart: Chart, batch: tuple[Point, Array, Array]
) -> tuple[Array, None]:
    """The batch has the points, and the slopes in their positions and in their log volumes."""
    values, integers = batch[0]
    pull_back = jax.vjp(lambda x: _placed(joint, chart, Point(x, integers))[0], values)[1]
    return pull_back(batch[1:])[0], None


def _updated(chart: Chart, prior: Frame) -> Frame:
    assert chart.observation is not None
    return Observation(*(x[:, None] for x in chart.observation)).update(prior)


def _log_volume(frame: Frame) -> Array:
    return xp.sum(xp.log(frame.scale), axis=0)


def _observed(model: FlatModel, prior: Frame, position: Array, weights: Array) -> Observation:
    """The observation under which the sample has the mean and the variance that it should."""
    anchor, counted = weighted_mean(weights, position), weights > 0
    precisions = xp.where(counted, prior.precision, 1)
    gaps, offsets = (xp.where(counted, x - prior.location, 0) for x in (anchor[:, None], position))

    def misses(slope: Array, precision: Array) -> tuple[Array, Array]:
        """The variance of `Observation.update`, and how far each point lies from its mean."""
        variances = 1 / (precisions + precision[:, None])
        return average(weights, variances), offsets - variances * (
            slope[:, None] + precision[:, None] * gaps
        )

    def improve(_: Array, old: Observation) -> Observation:
        variance, miss = misses(old.slope, old.precision)
        shift, square = average(weights, miss), average(weights, miss**2)
        spread = xp.maximum(square - shift**2, 1e-6 * square)
        precision = xp.maximum(old.precision + 1 / spread - 1 / variance, 0)
        variance, miss = misses(old.slope, precision)
        return Observation(anchor, old.slope + average(weights, miss) / variance, precision)

    found = fori_loop(0, _ITERATIONS, improve, Observation(anchor, 0 * anchor, 0 * anchor))
    names = dependent_sites(model.joint)
    wanted = np.array([site.name in names for site in model.layout.real_coordinates])
    return Observation(*(xp.where(wanted & xp.isfinite(sum(found)), x, 0) for x in found))


def near_tips(model: FlatModel, points: Point, margin: float) -> Array:
    """The coordinates whose scale has shrunk to within this factor of being lost in rounding."""
    if not (scaled := scaled_coordinates(model.joint)).any():
        return xp.zeros(points.position.shape, bool)
    prior = _prior_frames(model, points)
    return scaled[:, None] & (prior.scale < margin * prior.finest)
