"""A proposal for importance sampling: several mixtures of Student t's, weighted by held-out points.

No one number of components suits every posterior. A few are well estimated from few points, and
many can follow a curved ridge or cover many modes.
"""

from dataclasses import replace
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from .._backend import (
    at,
    fori_loop,
    log_softmax,
    logsumexp,
    map_in_turn,
    product,
    pytree,
    random_uniforms,
    repeated,
    select,
    softmax,
    split,
    xp,
)
from .._core import accurate_mean, average, effective_sample_size
from .._models import FlatModel, periodic_coordinates
from ._ellipsoid import Ellipsoid
from ._fit_to_points import shrunk, whitened
from ._mixture import Mixture
from ._plain import PlainMixture
from ._probits import Probits
from ._spaces import Spaces

T = TypeVar("T")


_ITERATIONS = 8  # of EM. Each fit begins where the last one ended
_STACKING_ITERATIONS = 20
_EVENNESS = 0.5  # the power of its mass to which a component's weight is proportional
_RESTARTED_SHARE, _SEED_POWER = 0.25, 3
_MIN_SHARE, _MIN_TAILS_SHARE = 0.02, 0.1  # of each mixture, and of the tails
_MIN_POINTS = 3.0  # with fewer, a component is begun again elsewhere
_MIN_INHERITED = 0.1  # the share of its points that other components must then take up
_NEGLIGIBLE_POINTS = 0.1  # unless it has no more than these
_EMPTY = -5.0  # the log of a component's mass


class _Members(NamedTuple):
    """For each component, its mixture, and the space in which it is an ellipsoid."""

    mixtures: np.ndarray
    spaces: np.ndarray

    @classmethod
    def of(cls, spaces: Spaces, dimension: int, tails: bool = True) -> "_Members":
        """The tails come last, as one more mixture."""
        kinds, sizes = zip(*spaces.mixtures(dimension), strict=True)
        count = tails * spaces.num_tails
        mixtures = np.repeat(np.arange(len(sizes) + 1), [*sizes, count])
        return cls(mixtures, np.append(np.repeat(kinds, sizes), max(kinds) + 1 + np.arange(count)))

    @property
    def matrix(self) -> np.ndarray:
        """A row of 0 and 1 for each mixture."""
        return 1.0 * (np.unique(self.mixtures)[:, None] == self.mixtures)

    def peak(self, values: Array) -> Array:
        """For each row, the highest among the rows of its mixture."""
        return xp.stack([values[row > 0].max(axis=0) for row in self.matrix])[self.mixtures]

    def total(self, values: Array) -> Array:
        """The same for their sum."""
        return product(self.matrix.T @ self.matrix, values)

    def shares(self, log_terms: Array) -> Array:
        """Each component's share of each point, within its mixture."""
        odds = xp.exp(log_terms - self.peak(log_terms))
        return odds / self.total(odds)


@pytree
class Ensemble(Mixture):
    """The components of all the mixtures, stacked."""

    probits: Probits
    spaces: Spaces

    @classmethod
    def unfitted(cls, model: FlatModel, kind: type[Spaces]) -> Self:
        """One with no weight in any component."""
        dimension, periodic = model.dimension, periodic_coordinates(model.joint)
        turns, coarse = xp.zeros((len(periodic), 1)), xp.zeros((dimension, 1), bool)
        probits = Probits(turns, coarse, model.layout.bounded_coordinates, periodic)
        spaces, unit = kind.unfitted(dimension), xp.eye(dimension)
        count = _Members.of(spaces, dimension).mixtures.size
        shapes = repeated(count, Ellipsoid(xp.zeros((dimension, 1)), unit, unit, xp.zeros(())))
        return cls(shapes, xp.full(count, -xp.inf, float), None, probits, spaces)

    @property
    def plain(self) -> PlainMixture:
        """The first mixture, without the broad components that EM has left nearly empty."""
        plain = self._first_mixture()
        log_masses = log_softmax(plain.log_weights / _EVENNESS)
        return replace(plain, log_weights=xp.where(log_masses > _EMPTY, log_masses, -xp.inf))

    def without_draws(self) -> Self:
        """The same in less memory, for `log_prob` alone."""
        return replace(self, components=replace(self.components, factor=None))  # type: ignore[arg-type]

    def draw(self, uniforms: Array) -> Array:
        """A position for each column of uniforms. It holds NaN if it fell outside the bounds."""
        spaces = xp.asarray(self._members().spaces)[self.draw_labels(uniforms)]
        return self.probits.back(*self.spaces.back(self.draw_coordinates(uniforms), spaces))

    def log_prob(self, position: Array) -> Array:
        """The log density of each column."""
        return logsumexp(self._log_terms(position), axis=0)

    def refit(self, key: Array, position: Array, weights: Array) -> Self:
        """Fit every mixture, and give each a weight of 1. Points of no weight must be finite."""
        members, (restart_key, space_key) = self._members(tails=False), split(key)
        probits = self.probits.refit(position, weights)
        values, log_slopes = probits.forward(position)
        spaces, included = self.spaces.fitted(space_key, values, weights)
        points = spaces.forward(values, log_slopes)[0]
        frames, white = map_in_turn(lambda own: whitened(*own), (points, included))

        shares = members.shares(self._log_terms(position)[: members.spaces.size])
        shares = _restarted(restart_key, values[0], weights, shares, members)
        log_weights, shapes = self._mixtures(white[members.spaces], weights, shares)
        fitted = log_weights, shapes.within(_rows(frames, members.spaces))
        tails = (
            xp.full(spaces.num_tails, -np.log(spaces.num_tails), float),
            spaces.tail_shapes(frames),
        )
        log_weights, shapes = jax.tree.map(lambda *x: xp.concatenate(x), fitted, tails)
        return type(self)(shapes, log_weights, None, probits, spaces)

    def stacked(self, position: Array, weights: Array) -> Self:
        """Weight the mixtures so that together they best predict points that were held out."""
        members = self._members()
        terms = softmax(self._log_terms(position), axis=0)
        densities = product(xp.asarray(members.matrix, float), terms)

        def improve(_: Array, shares: Array) -> Array:
            return shares * average(weights, densities / product(shares, densities))

        even = xp.full(len(densities), 1 / len(densities), float)
        shares = fori_loop(0, _STACKING_ITERATIONS, improve, even)
        least = np.append(np.full(len(even) - 1, _MIN_SHARE), _MIN_TAILS_SHARE)
        shares = xp.maximum(select(xp.isfinite(shares).all(), shares, even), least)
        log_shares = xp.log(shares / xp.sum(shares))[members.mixtures]
        return replace(self, log_weights=self.log_weights + log_shares)

    def covering(self, position: Array, log_target: Array) -> Self:
        """With components at those of these points where a normalised target is far denser."""
        plain = self._first_mixture().covering(position, log_target)
        log_weights, shapes = jax.tree.map(
            lambda x, y: at(x)[: len(y)].set(y),
            (self.log_weights, self.components),
            (plain.log_weights, plain.components),
        )
        return replace(self, log_weights=log_softmax(log_weights), components=shapes)

    def _first_mixture(self) -> PlainMixture:
        size = int(np.sum(self._members().mixtures == 0))
        return PlainMixture(
            *_rows((self.components, self.log_weights), slice(size)), None, self.probits
        )

    def _mixtures(self, points: Array, weights: Array, shares: Array) -> tuple[Array, Ellipsoid]:
        """EM for all mixtures at once. Each component has the points in its own space."""
        members = self._members(tails=False)

        def improve(_: Array, carry: tuple[Array, Array, tuple]) -> tuple[Array, Array, tuple]:
            log_masses, shapes = _maximise(points, weights, *carry[:2])
            distances = shapes.distances(points)
            heights = (log_masses - shapes.log_volume)[:, None] + self.radial.log_prob(distances)
            precisions = self.radial.precision(distances)
            return members.shares(heights), precisions, (log_masses, shapes)

        old = _rows((self.log_weights, self.components), slice(members.spaces.size))
        start = shares, xp.ones_like(shares), old
        log_masses, shapes = fori_loop(0, _ITERATIONS, improve, start)[2]
        return xp.log(members.shares(_EVENNESS * log_masses[:, None])[:, 0]), shapes

    def _log_terms(self, position: Array) -> Array:
        mapped = self.spaces.forward(*self.probits.forward(position))
        points, log_slopes = _rows(mapped, self._members().spaces)
        return self.log_terms(points) + log_slopes

    def _members(self, tails: bool = True) -> _Members:
        return _Members.of(self.spaces, self.components.centre.shape[-2], tails)


def _rows(tree: T, rows: slice | np.ndarray) -> T:
    return jax.tree.map(lambda x: x[rows], tree)


def _restarted(
    key: Array, values: Array, weights: Array, shares: Array, members: _Members
) -> Array:
    """The shares, once empty components and some others have begun again at heavy points.

    A point is heavy where the proposals so far are too thin. The new component takes the points
    that are nearer to it than to the middle of any other.
    """
    places, lots = random_uniforms(key, (2, len(shares), 1))
    masses = average(weights, shares)[:, None]
    points = masses * effective_sample_size(weights)
    fresh = ~(points >= _MIN_POINTS) | (lots < _RESTARTED_SHARE)
    # A small mode would be lost if all its components left at once.
    inherited = average(weights, shares * members.total(shares * ~fresh))[:, None] / masses
    fresh = fresh & ~((inherited < _MIN_INHERITED) & (points > _NEGLIGIBLE_POINTS))
    odds = xp.cumsum(weights**_SEED_POWER)
    seeds = values.T[xp.sum(odds < 0.9999 * odds[-1] * places, axis=1)]
    middles = xp.where(fresh, seeds, product(shares * weights, values.T) / masses)
    spread = average(weights, abs(values - accurate_mean(weights, values)[:, None]))[:, None]
    nearness = -xp.sum(((values - middles[..., None]) / (spread + 1e-30)) ** 2, axis=1)
    cells = nearness >= members.peak(nearness)
    shares = xp.where(fresh, 1e3 * cells, shares + 1e-6 * cells)
    return shares / members.total(shares)


def _maximise(
    points: Array, weights: Array, shares: Array, precisions: Array
) -> tuple[Array, Ellipsoid]:
    """The M-step. A little of the frame's shape keeps a small component from collapse."""
    masses = shares * weights
    totals = xp.sum(masses, axis=1) + 1e-20
    sizes = xp.maximum(totals**2 / (xp.sum(masses * weights, axis=1) + 1e-20), 1)
    pulls = (masses * precisions)[:, None]
    centres = xp.sum(pulls * points, 2, keepdims=True) / (xp.sum(pulls, 2, keepdims=True) + 1e-20)
    rows = (points - centres) * xp.sqrt(pulls)
    covariances = product(rows, rows.mT) / totals[:, None, None]
    covariances = covariances * (1 + 2 / sizes)[:, None, None]
    covariances = covariances + (sizes**-4)[:, None, None] * xp.eye(points.shape[1])
    return xp.log(totals), shrunk(centres, covariances, sizes)
