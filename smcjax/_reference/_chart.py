"""Coordinates in which a posterior is closer to normal: funnels undone, margins made symmetric."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._backend import PyTree, finite, fori_loop, in_slices, over_columns, pytree, xp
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
from ._funnel import Funnel
from ._maps import Bent, Chain
from ._margins import MarginWarp

T = TypeVar("T")
_ITERATIONS = 6


@pytree
class Chart:
    """A smooth bijection between positions and coordinates, in up to three layers."""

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

    def maps(self, model: FlatModel) -> Chain:
        """They straighten positions into coordinates."""
        hierarchy = self.observation and _Recentring(model, self.observation)
        return Chain([hierarchy, self.funnel, self.margins])

    def recentred(
        self, model: FlatModel, position: Array, weights: Array
    ) -> tuple[Self, Array, Array]:
        """With only the hierarchy refitted, and the sample's coordinates and log volumes."""
        chart = self.plain(model, self.observation is not None)
        if self.observation is None:
            return chart, position, xp.zeros(weights.size)
        prior = _prior_frames(model, position)
        observation = _observed(model, prior, position, weights)
        values, log_volume = _in_frames(observation, prior, position)
        return replace(chart, observation=observation), finite(values), log_volume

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
            funnel = Funnel.of_chains(values, heights + log_volume, weights)
            values, own = funnel.straighten(values)
            chart, log_volume = replace(chart, funnel=funnel), log_volume + own
        if gradient is None:
            return chart, values, log_volume, None
        scores = chart.maps(model).bend(values).scores(gradient)
        margins = MarginWarp.fitted(values, scores, weights)
        values, own = margins.straighten(values)
        scores = margins.bend(values).scores(scores)
        return replace(chart, margins=margins), values, log_volume + own, scores


class _Recentring(NamedTuple):
    """The one map that depends on the model, and so is compiled."""

    model: FlatModel
    observation: Observation

    def straighten(self, values: Array) -> tuple[Array, Array]:
        return _in_frames(self.observation, _prior_frames(self.model, values), values)

    def bend(self, values: Array) -> Bent:
        def pull_back(gradient: Array, power: ArrayLike) -> Array:
            shared = self.observation, xp.asarray(power, float)
            return _by_slices(self.model, _pulled_back, (values, gradient), *shared)

        return Bent(*_by_slices(self.model, _placed, values, self.observation), pull_back)


def _prior_frames(model: FlatModel, position: Array) -> Frame:
    return _by_slices(model, _frames, position, None)


def _in_frames(observation: Observation, prior: Frame, position: Array) -> tuple[Array, Array]:
    frame = _updated(observation, prior)
    return (position - frame.location) / frame.scale, _log_volume(frame)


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
