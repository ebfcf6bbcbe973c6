"""Ellipsoids fitted to weighted points, without what is only sampling noise. Points are columns."""

from jax import Array

from .._backend import cholesky, eigh, fori_loop, inverse_factor, product, traced_once, xp
from .._core import effective_sample_size
from ._ellipsoid import Ellipsoid
from ._maps import Units

_LEAST_VARIANCE = 1e-6  # relative to the largest, which is all that 32 bits resolve
_JITTER = 1e-5


@traced_once
def whitened(values: Array, weights: Array) -> tuple[Ellipsoid, Array]:
    """A frame, and the points in its units. A second pass resolves a ridge that the first blurs."""
    (centre, scale), size = Units.fitted(values, weights), effective_sample_size(weights)
    scales = scale[:, 0]
    frame = Ellipsoid(centre, xp.diag(scales), xp.diag(1 / scales), xp.sum(xp.log(scales)))

    def improve(_: Array, carry: tuple[Ellipsoid, Array]) -> tuple[Ellipsoid, Array]:
        frame, white = carry
        covariance = second_moments(white, weights / xp.sum(weights))
        own = shrunk(xp.zeros_like(centre), covariance, size)
        return own.within(frame), product(own.inverse, white)

    return fori_loop(0, 2, improve, (frame, (values - centre) / scale))


def shrunk(centre: Array, covariance: Array, size: Array) -> Ellipsoid:
    """The ellipsoid of a covariance that was estimated from so many points, or a stack of them.

    Log eigenvalues move toward their median by the James-Stein factor. Those far outside the band
    that Marchenko and Pastur's law gives for so many points hardly move, so thin ridges stay thin.
    """
    dimension, (variances, axes) = covariance.shape[-1], eigh(covariance)
    variances = xp.maximum(variances, _LEAST_VARIANCE * variances[..., -1:] + 1e-30)
    logs = xp.log(variances / variances[..., dimension // 2, None])
    band = (2 * xp.log1p(-xp.sqrt(xp.minimum(dimension / size[..., None], 0.9999)))) ** 2
    usual = xp.mean(xp.minimum(logs**2, 2 * band), axis=-1, keepdims=True)
    shape = xp.exp(logs * xp.maximum(1 - xp.minimum(band / 4 / usual, band / logs**2), 0))
    scales = xp.sqrt(shape * xp.mean(variances / shape, axis=-1, keepdims=True))[..., None, :]
    return Ellipsoid(
        centre, axes * scales, (axes / scales).mT, xp.sum(xp.log(scales), axis=(-2, -1))
    )


def second_moments(values: Array, weights: Array) -> Array:
    """The weighted sum of each column's outer product."""
    return product(values * weights, values.T)


def root_of(matrix: Array) -> Array:
    """A Cholesky factor, with enough on the diagonal to be safe in 32 bits."""
    return cholesky(matrix * (1 + _JITTER * xp.eye(len(matrix))))


@traced_once
def precision_of(matrix: Array) -> Array:
    """The inverse, by that factor."""
    inverse = inverse_factor(root_of(matrix))
    return product(inverse.T, inverse)
