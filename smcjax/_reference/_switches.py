"""A map that moves the real parameters with the indicators that switch them on and off.

Given the indicators z, the posterior is taken for a normal one with the precision
D(z) + M(z) H M(z). D is the prior's diagonal, H is the likelihood's curvature with everything on,
and M masks the coordinates that are off. The map takes each point to where it would stand under
one fixed z. To flip an indicator at fixed coordinates then redraws the parameter that it governs
and adjusts those that are correlated with it, which in a linear model is a collapsed update.
"""

from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._backend import cholesky, eigh, finite, inverse_factor, product, pytree, xp
from .._core import Particles, Point
from .._models import Counts, FlatModel, ranges_of
from ._maps import Bent

_MOST_DIMENSIONS = 160  # each chain factorises a matrix at each update of its integers
_PASSES = 3  # of differences, each of which finds the steps for the next
_FIRST_STEP = 0.01  # of the chains' spread
_RIDGE = 1e-4


@pytree
class Switches:
    """Vectors and matrices are in `units`, and about the `centre`."""

    integers: Array  # the fixed z, as a column
    centre: Array
    units: Array
    slope: Array  # of the log-likelihood, with everything on
    curvature: Array
    prior_slopes: Array  # a column for coordinates that are on, and one for those that are off
    prior_curvatures: Array
    off: Array  # each integer's value at which it switches coordinates off
    governs: Array  # by coordinate and integer
    masked: Array  # the coordinates that leave the likelihood; the others only change their prior

    @classmethod
    def none(cls, model: FlatModel, integers: Array | None) -> Self | None:
        """The identity, for a model that can use the map."""
        size = model.dimension
        if integers is None or not model.with_gradient or size > _MOST_DIMENSIONS:
            return None
        if not ranges_of(model.joint).indicators.any():
            return None
        zeros, z, pair = xp.zeros((size, 1)), integers[:, :1], xp.zeros((size, 2))
        likelihood, governs = (zeros, xp.zeros((size, size))), xp.zeros((size, len(z)))
        return cls(z, zeros, zeros + 1, *likelihood, pair, pair + 1, z, governs, zeros > 0)

    @classmethod
    def fitted(cls, model: FlatModel, ends: Particles, power: Array) -> tuple[Self, Counts]:
        """By differences of gradients near the highest of these chains."""
        assert ends.discrete is not None and ends.likelihood_gradient is not None
        best = ends.take(xp.argmax(ends.log_prior + power * ends.log_likelihood)[None])
        assert best.discrete is not None and best.likelihood_gradient is not None
        probe = _Probe(model.on_one_device(), best, ends.log_prior.size)
        centre = xp.where(best.likelihood_gradient == 0, 0, best.position)
        on, off, governs, masked = _governors(probe, centre, best.discrete)

        priors = [_secants(probe, ends.position, z, centre) for z in (on, off)]
        slopes, curvatures = (xp.hstack(x) for x in zip(*priors, strict=True))
        spread = _spread(ends.position)
        units = _FIRST_STEP * (most := xp.where(spread > 0, spread, 1))
        for _ in range(_PASSES):
            slope, curvature, usable = _differences(probe, centre, units, on)
            own = (power * abs(xp.diag(curvature))[:, None] + curvatures[:, :1]) ** -0.5
            units = xp.where(usable, xp.fmin(own, most), _FIRST_STEP * units)
        sizes, axes = eigh(finite(power * curvature * units * units.T))
        curvature = product(axes * (abs(sizes) + _RIDGE), axes.T)
        likelihood = power * slope * units, curvature
        prior = finite(slopes * units), xp.clip(finite(curvatures * units**2), 1e-30, 1e30)
        return cls(
            best.discrete, centre, units, *likelihood, *prior, off, governs, masked
        ), probe.cost

    def given(self, integers: Array) -> "_Given":
        """The map for columns with these integers."""
        factor, inverse, shift = self._normals(xp.hstack([self.integers, integers]))
        log_roots = xp.sum(xp.log(xp.diagonal(factor, axis1=1, axis2=2)), axis=1)
        own, fixed = (
            _Normals(factor[x], inverse[x], shift[:, x]) for x in (slice(1, None), slice(1))
        )
        return _Given(self.centre, self.units, own, fixed, log_roots[0] - log_roots[1:])

    def _normals(self, integers: Array) -> "_Normals":
        is_off = product(self.governs, xp.asarray(integers == self.off, float)) > 0
        counted = xp.asarray(~(is_off & self.masked), float)
        slopes, curvatures = (
            xp.where(is_off, x[:, 1:], x[:, :1]) for x in (self.prior_slopes, self.prior_curvatures)
        )
        # To the likelihood, a coordinate that is off stands at 0.
        pull = self.slope + product(self.curvature, (1 - counted) * self.centre / self.units)
        precisions = counted.T[:, None] * self.curvature * counted.T[..., None]
        factor = cholesky(precisions + curvatures.T[:, None] * xp.eye(len(counted)))
        inverse = inverse_factor(factor)
        return _Normals(factor, inverse, _each(inverse, slopes + counted * pull))


class _Normals(NamedTuple):
    """With the precision L L', the point u has the white form L' u - shift."""

    factor: Array  # a stack of L
    inverse: Array
    shift: Array

    def whitened(self, points: Array) -> Array:
        return _each(self.factor.mT, points) - self.shift

    def coloured(self, white: Array) -> Array:
        return _each(self.inverse.mT, white + self.shift)


class _Given(NamedTuple):
    centre: Array
    units: Array
    own: _Normals
    fixed: _Normals
    log_volume: Array

    def straighten(self, values: Array) -> tuple[Array, Array]:
        return self._carried(values, self.own, self.fixed), self.log_volume

    def bend(self, values: Array) -> Bent:
        def pull_back(gradient: Array, power: ArrayLike) -> Array:
            white = _each(self.own.inverse, gradient * self.units)
            return _each(self.fixed.factor, white) / self.units

        return Bent(self._carried(values, self.fixed, self.own), self.log_volume, pull_back)

    def _carried(self, values: Array, origin: _Normals, goal: _Normals) -> Array:
        white = origin.whitened((values - self.centre) / self.units)
        return self.centre + self.units * goal.coloured(white)


def _each(matrices: Array, columns: Array) -> Array:
    """Each column by its own matrix, or all by the only one."""
    if len(matrices) == 1:
        return product(matrices[0], columns)
    return product(matrices, columns.T[..., None])[..., 0].T


class _Probe:
    """Evaluates any number of points in batches as wide as the chains, and counts the cost."""

    def __init__(self, model: FlatModel, origin: Particles, width: int) -> None:
        self.model, self._origin, self._width, self.cost = model, origin, width, Counts.zero()

    def __call__(self, position: Array, integers: Array) -> Particles:
        count = max(position.shape[1], integers.shape[1])
        columns = np.arange(count + -count % self._width)
        points = Point(*(x[:, columns % x.shape[1]] for x in (position, integers)))
        found, cost = self.model.evaluate(points, self._origin)
        # No chain proposed these points, so their faults say nothing of the posterior.
        self.cost = self.cost + Counts.zero().with_evaluations(cost.evaluations)
        return jax.tree.map(lambda x: x[..., :count], found)


def _governors(probe: _Probe, centre: Array, integers: Array) -> tuple[Array, ...]:
    """All on, all off, and the `governs` and `masked` that turning off one at a time shows."""
    ranges = ranges_of(probe.model.joint)
    low, high = (
        xp.where(ranges.indicators[:, None], x[:, None].astype(integers.dtype), integers)
        for x in (ranges.low, ranges.high)
    )
    unread = xp.sum(probe(centre, xp.hstack([low, high])).likelihood_gradient == 0, axis=0)
    on, off = (xp.where(unread[0] < unread[1], *x) for x in ((low, high), (high, low)))
    found = probe(centre, xp.hstack([on, xp.where(np.eye(len(on), dtype=bool), off, on)]))
    assert found.likelihood_gradient is not None and found.prior_gradient is not None
    read = found.likelihood_gradient != 0
    masks = read[:, :1] & ~read[:, 1:]
    scales = ~xp.isclose(found.prior_gradient[:, 1:], found.prior_gradient[:, :1], 1e-3, 0)
    # What changes with many indicators is a parameter of their own prior.
    scales = scales & (xp.sum(scales, axis=1, keepdims=True) == 1)
    return on, off, xp.asarray(masks | scales, float), masks.any(axis=1, keepdims=True)


def _secants(probe: _Probe, position: Array, integers: Array, centre: Array) -> tuple[Array, Array]:
    """The slope at the centre and the curvature of a normal prior with the same gradients."""
    gradient = probe(position, integers).prior_gradient
    assert gradient is not None
    slope, middle = (xp.mean(x, axis=1, keepdims=True) for x in (gradient, position))
    curvature = finite(_spread(gradient) / _spread(position))
    curvature = xp.where(curvature > 0, curvature, slope**2)  # on one side of a Laplace prior
    return slope - curvature * (centre - middle), curvature


def _differences(probe: _Probe, centre: Array, steps: Array, on: Array) -> tuple[Array, ...]:
    """The likelihood's slope and curvature, and the coordinates whose steps it allows."""
    size, steps = len(centre), (centre + steps) - centre
    offsets = xp.diag(steps[:, 0])
    found = probe(centre + xp.hstack([offsets, -offsets, 0 * centre]), on)
    assert found.likelihood_gradient is not None
    gradient, possible = found.likelihood_gradient, found.log_likelihood > -xp.inf
    usable = (possible[:size] & possible[size:-1])[:, None]
    curvature = (gradient[:, size:-1] - gradient[:, :size]) / (2 * steps.T)
    return gradient[:, -1:], xp.where(usable & usable.T, finite(curvature), 0), usable


def _spread(values: Array) -> Array:
    values = values - values[:, :1]
    return xp.mean(abs(values - xp.mean(values, axis=1, keepdims=True)), axis=1, keepdims=True)
