"""Coordinates in which a posterior is closer to normal: funnels undone, margins made symmetric."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._backend import PyTree, finite, fori_loop, in_slices, over_columns, pytree, shortcut, xp
from .._core import average, weighted_mean
from .._models import (
    FlatModel,
    Frame,
    Joint,
    Observation,
    dependent_sites,
    prior_frame,
    scaled_coordinates,
)
from ._warps import Funnel, MarginWarp, PullBack

T = TypeVar("T")
_ITERATIONS = 6


@pytree
class Chart:
    """A smooth bijection between positions and coordinates, in up to three layers.

    Points are columns. Each map also gives log |d position / d coordinates|, the log volume.
    """

    observation: Observation | None = None  # follows the model's own hierarchy, if it has one
    funnel: Funnel | None = None
    margins: MarginWarp | None = None  # their fit needs gradients

    @classmethod
    def plain(cls, model: FlatModel, recentres: bool) -> Self:
        """One that has seen no particle yet."""
        size = model.dimension
        recentres = recentres and bool(dependent_sites(model.joint))
        return cls(
            Observation(*xp.zeros((3, size))) if recentres else None,
            Funnel.none(size) if size > 1 else None,
            MarginWarp.none(size) if model.with_gradient else None,
        )

    def position(self, model: FlatModel, values: Array) -> tuple[Array, Array, PullBack]:
        """Where these coordinates are, and the way back for gradients."""
        layers = [partial(_bent, warp) for warp in reversed(self._warps)]
        if self.observation is not None:
            layers.append(partial(_recentred, model, self.observation))
        log_volume, pull_backs = xp.zeros(values.shape[1]), []
        for layer in layers:
            values, own, pull_back = layer(values)
            log_volume = log_volume + own
            pull_backs.append(pull_back)

        def whole(gradient: Array, power: ArrayLike) -> Array:
            for pull_back in reversed(pull_backs):
                gradient = pull_back(gradient, power)
            return finite(gradient)

        return values, log_volume, whole

    def coordinates(self, model: FlatModel, values: Array) -> tuple[Array, Array]:
        """The inverse of `position`."""
        log_volume = xp.zeros(values.shape[1])
        if self.observation is not None:
            frame = _updated(self.observation, _prior_frames(model, values))
            values, log_volume = (values - frame.location) / frame.scale, _log_volume(frame)
        for warp in self._warps:
            values, own = warp.straighten(values)
            log_volume = log_volume + own
        return values, log_volume

    def scores(
        self, model: FlatModel, coordinates: Array, gradient: Array, power: Array | float = 1.0
    ) -> Array:
        """The gradient in these coordinates of a log density, whose volume has this power."""
        return self.position(model, coordinates)[2](gradient, power)

    def recentred(
        self, model: FlatModel, position: Array, weights: Array
    ) -> tuple[Self, Array, Array]:
        """With only the hierarchy refitted, and the sample's coordinates and log volumes."""
        chart = self.plain(model, self.observation is not None)
        if self.observation is None:
            return chart, position, xp.zeros(weights.size)
        prior = _prior_frames(model, position)
        observation = _observed(model, prior, position, weights)
        frame = _updated(observation, prior)
        values = finite((position - frame.location) / frame.scale)
        return replace(chart, observation=observation), values, _log_volume(frame)

    def refit(
        self,
        model: FlatModel,
        position: Array,
        heights: Array,
        gradient: Array | None,
        weights: Array,
    ) -> tuple[Self, Array, Array, Array | None]:
        """The chart for a weighted sample, and the sample's coordinates, log volumes and scores."""
        chart, values, log_volume = self.recentred(model, position, weights)
        if self.funnel is not None:
            funnel = Funnel.fitted(values, heights + log_volume, weights)
            values, own = funnel.straighten(values)
            chart, log_volume = replace(chart, funnel=funnel), log_volume + own
        if gradient is None:
            return chart, values, log_volume, None
        scores = chart.scores(model, values, gradient)
        margins = MarginWarp.fitted(values, scores, weights)
        values, own = margins.straighten(values)
        scores = margins.bend(values)[2](scores, 1)
        return replace(chart, margins=margins), values, log_volume + own, finite(scores)

    @property
    def _warps(self) -> list[Funnel | MarginWarp]:
        return [warp for warp in (self.funnel, self.margins) if warp is not None]


def _bent(warp: Funnel | MarginWarp, values: Array) -> tuple[Array, Array, PullBack]:
    def same() -> tuple[Array, Array, PullBack]:
        return values, xp.zeros(()), lambda gradient, power: gradient

    return shortcut(warp.is_identity, same, lambda: warp.bend(values))


def _prior_frames(model: FlatModel, position: Array) -> Frame:
    return _by_slices(model, _frames, position, None)


def _recentred(
    model: FlatModel, observation: Observation, values: Array
) -> tuple[Array, Array, PullBack]:
    """The one layer that depends on the model, and so is compiled."""

    def pull_back(gradient: Array, power: ArrayLike) -> Array:
        return _by_slices(
            model, _pulled_back, (values, gradient), observation, xp.asarray(power, float)
        )

    return *_by_slices(model, _placed, values, observation), pull_back


def _by_slices(model: FlatModel, function: Callable[..., tuple[T, None]], *inputs: PyTree) -> T:
    """They take the joint alone, so that one program serves with gradients and without."""
    sizes = {"width": min(model.slice_size, model.chunk_size), "at_once": model.chunk_size}
    return in_slices(function, inputs[0], model.joint, *inputs[1:], **sizes)[0]


def _frames(joint: Joint, observation: Observation | None, points: Array) -> tuple[Frame, None]:
    return over_columns(lambda x: prior_frame(joint, x, observation))(points), None


def _placed(
    joint: Joint, observation: Observation, values: Array
) -> tuple[tuple[Array, Array], None]:
    frame = _updated(observation, _frames(joint, observation, values)[0])
    return (frame.location + frame.scale * values, _log_volume(frame)), None


def _pulled_back(
    joint: Joint, observation: Observation, power: Array, batch: tuple[Array, Array]
) -> tuple[Array, None]:
    (_, log_volume), pull_back = jax.vjp(lambda x: _placed(joint, observation, x)[0], batch[0])
    return pull_back((batch[1], xp.full_like(log_volume, power)))[0], None


def _updated(observation: Observation, prior: Frame) -> Frame:
    return Observation(*(x[:, None] for x in observation)).update(prior)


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


def near_tips(model: FlatModel, position: Array, margin: float) -> Array:
    """The coordinates whose scale has shrunk to within this factor of being lost in rounding."""
    if not (scaled := scaled_coordinates(model.joint)).any():
        return xp.zeros(position.shape, bool)
    prior = _prior_frames(model, position)
    return scaled[:, None] & (prior.scale < margin * prior.finest)
