"""The shape of one part of a posterior, fitted from positions and scores together.

With the covariances X of the positions and G of the scores, the metric M solves M G M = X. That is
the covariance of a normal target from any d + 1 points, whether or not they follow it, so chains
can learn their metric before they have mixed (Seyboldt, Carlson and Carpenter, "Preconditioning
Hamiltonian Monte Carlo by minimizing Fisher divergence").
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..backend import cholesky, computed_once, eigh, inverse_factor, product, pytree, select
from ..core import average, effective_sample_size

_MAX_DENSE_DIMENSION = 1024
_RIDGE = 1e-4  # keeps the factorisations safe in 32 bits
_OUTLIER = 8.0  # a point this many times the usual squared size counts for less
_MAX_GROWTH = 10.0  # of the metric over the spread of the points
_WORTH_WITHOUT_SCORES = 0.25  # of an independent draw, for each point of a random walk


@pytree
class Ellipsoid:
    """centre + factor z, for z of unit scale. A diagonal factor is kept as a column."""

    centre: Array
    factor: Array
    inverse: Array
    log_volume: Array
    strides: Array  # the square root of the metric, in each coordinate of z

    @classmethod
    def unit(cls, dimension: int) -> Self:
        """The unit ball."""
        ones = jnp.ones((dimension, 1))
        factor = jnp.eye(dimension) if dimension <= _MAX_DENSE_DIMENSION else ones
        return cls(0 * ones, factor, factor, jnp.zeros(()), ones)

    def refit(self, points: Array, scores: Array | None, weights: Array) -> Self:
        """Fit weighted columns, as a correction to this shape.

        The correction is well conditioned even where the covariance is singular in 32 bits. What
        the points do not span keeps the shape that it had.
        """
        heaviest = points[:, jnp.argmax(weights), None]
        offsets = jnp.where(weights > 0, points - heaviest, 0)
        shift = average(weights, offsets)[:, None]
        if scores is not None:
            scores = jnp.where(weights > 0, scores, 0)
            scores -= average(weights, scores)[:, None]
        base, white, scores = self._better_basis(offsets - shift, scores, weights)
        size = _size(white, weights)
        white /= size
        count = effective_sample_size(weights)
        if scores is None:
            forward, backward, log_volume = _from_points(white, weights, count)
            strides = jnp.ones_like(size)
        else:
            scores *= size
            forward, backward, log_volume, strides = _from_scores(white, scores, weights, count)
        factor, inverse = apply(base.factor, size * forward), apply(backward, base.inverse / size)
        log_volume = base.log_volume + log_volume + jnp.sum(jnp.log(size))
        fitted = type(self)(heaviest + shift, factor, inverse, log_volume, strides)
        usable = jnp.isfinite(jnp.sum(fitted.factor + fitted.inverse + strides) + fitted.log_volume)
        kept = type(self)(heaviest, self.factor, self.inverse, self.log_volume, self.strides)
        return select(usable, fitted, kept)

    def _better_basis(
        self, offsets: Array, scores: Array | None, weights: Array
    ) -> tuple[Self, Array, Array | None]:
        """This one's axes or the plain ones, whichever put points and scores in smaller boxes."""

        def log_box(values: Array) -> Array:
            return jnp.sum(jnp.log(_size(values, weights)))

        white, turned = apply(self.inverse, offsets), None
        loss = log_box(white) + self.log_volume - log_box(offsets)
        if scores is not None:
            turned = apply(transposed(self.factor), scores)
            more = log_box(turned) - self.log_volume - log_box(scores)
            loss += jnp.where(jnp.isfinite(more), more, 0)
        return select(loss < 0, (self, white, turned), (self.unit(len(offsets)), offsets, scores))


def apply(factor: Array, columns: Array) -> Array:
    """factor @ columns, for a matrix or the column of a diagonal one."""
    return factor * columns if factor.shape[1] == 1 else product(factor, columns)


def transposed(factor: Array) -> Array:
    """The transpose of such a factor, as a copy, since XLA multiplies that faster."""
    return factor if factor.shape[1] == 1 else computed_once(factor.T)


def _size(values: Array, weights: Array) -> Array:
    """The mean absolute value of each row, which cannot overflow."""
    return average(weights, jnp.abs(values))[:, None]


def _tamed(weights: Array, squares: Array) -> Array:
    """Weights that keep a few wild points from setting the shape for all."""
    usual = jnp.exp(average(weights, jnp.log(squares + 1e-3)))
    weights /= jnp.maximum(1, squares / (_OUTLIER * usual))
    return weights / jnp.sum(weights)


def _correlation(rows: Array, spread: Array, weights: Array, ridge: Array) -> Array:
    rows *= jnp.sqrt(weights) / spread
    return (product(rows, rows.T) + ridge * jnp.eye(len(rows))) / (1 + ridge)


def _from_points(white: Array, weights: Array, count: Array) -> tuple[Array, Array, Array]:
    """A square root of the covariance, its inverse, and its log determinant."""
    dimension = len(white)
    weights = _tamed(weights, jnp.mean(white**2, axis=0))
    spread = jnp.sqrt(average(weights, white**2))[:, None]
    if dimension > _MAX_DENSE_DIMENSION:
        return spread, 1 / spread, jnp.sum(jnp.log(spread))
    ridge = _RIDGE + dimension / (_WORTH_WITHOUT_SCORES * count)
    root = spread * cholesky(_correlation(white, spread, weights, ridge))
    return root, inverse_factor(root), jnp.sum(jnp.log(jnp.diag(root)))


def _from_scores(
    white: Array, scores: Array, weights: Array, count: Array
) -> tuple[Array, Array, Array, Array]:
    """The same in axes that make the metric diagonal, and the metric's scale along each."""
    dimension, size = len(white), _size(scores, weights)
    informed = size > 0
    size = jnp.where(informed, size, 1)
    weights = _tamed(weights, jnp.mean(white**2 + (scores / size) ** 2, axis=0))
    spread = jnp.sqrt(average(weights, white**2))[:, None]
    steepness = size * jnp.sqrt(average(weights, (scores / size) ** 2))[:, None]
    steepness = jnp.where(informed, steepness, 1 / spread)
    if dimension > _MAX_DENSE_DIMENSION:
        forward, backward, log_volume = spread, 1 / spread, jnp.sum(jnp.log(spread))
        information, ridge = (spread * steepness) ** 2, jnp.zeros(())
    else:
        ridge = _RIDGE + dimension / count
        root = spread * cholesky(_correlation(white, spread, weights, ridge))
        curvature = _correlation(scores, steepness, weights, ridge) + jnp.diag(~informed[:, 0])
        scaled = root * steepness
        information, axes = eigh(product(scaled.T, product(curvature, scaled)))
        information = jnp.maximum(information, 1e-6 * information[-1])[:, None]
        forward, backward = product(root, axes), product(axes.T, inverse_factor(root))
        log_volume = jnp.sum(jnp.log(jnp.diag(root)))
    # Along each axis the points now have variance 1, and the scores have this variance.
    metric = jnp.minimum(information**-0.5, _MAX_GROWTH**2)
    # By Stein's identity the variance is also this, which has less noise but fails at a wall.
    along = apply(backward, white)
    pull, seen = (
        average(weights, along * x)[:, None] / (1 + ridge)
        for x in (-apply(transposed(forward), scores), along)
    )
    pull += (1 - seen) * jnp.sqrt(information)  # what the ridge adds is taken to be normal
    stein = jnp.maximum(1 + metric * (1 - pull), metric)
    trust = count / (count + 2 * dimension**2)
    scale = stein ** ((1 - trust) / 2)
    stretched = forward * scale if forward.shape[1] == 1 else forward * scale.T
    log_volume += jnp.sum(jnp.log(scale))
    return stretched, backward / scale, log_volume, jnp.sqrt(metric) / scale
