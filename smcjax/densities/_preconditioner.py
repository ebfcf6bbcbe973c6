"""A square root of the population's covariance, in whose units kernels step and draw."""

from typing import Self

from jax import Array

from .._backend import cholesky, inverse_factor, product, pytree, solve_lower, xp
from .._core import SAMPLE_SIZE, Population, average, deviations

KINDS = ("auto", "dense", "diagonal")

_PARTICLES_PER_DIMENSION = 4  # the fewest for which "auto" is dense
_MAX_DENSE_DIMENSION = 512  # above it, d^2 work a step outweighs most likelihoods
_OUTLIER = 12.0  # in geometric mean deviations: 6.4 standard deviations of a Gaussian
_MIN_SHRINKAGE = 1e-4  # keeps the Cholesky factorisation safe in 32 bits


@pytree
class Preconditioner:
    """L with covariance L L^T: a lower triangular matrix, or the vector of a diagonal one."""

    factor: Array

    @classmethod
    def identity(cls, kind: str, dimension: int, num_particles: int) -> Self:
        """The starting point, dense or diagonal as the population can support."""
        if kind != "diagonal" and num_particles <= dimension:
            raise ValueError(
                f"num_particles={num_particles} is too few particles to span {dimension} "
                f"dimensions; use at least {_PARTICLES_PER_DIMENSION * dimension}, or give the "
                "kernel preconditioner='diagonal'."
            )
        supported = dimension <= min(num_particles / _PARTICLES_PER_DIMENSION, _MAX_DENSE_DIMENSION)
        dense = kind == "dense" or (kind == "auto" and supported)
        return cls(xp.eye(dimension) if dense and dimension > 1 else xp.ones(dimension))

    @property
    def dense(self) -> bool:
        """Whether correlations are modelled."""
        return self.factor.ndim == 2

    def colour(self, white: Array) -> Array:
        """L z: turn whitened displacements into displacements of the position."""
        return product(self.factor, white) if self.dense else self.factor[:, None] * white

    def whiten(self, displacement: Array) -> Array:
        """The inverse of `colour`."""
        if self.dense:
            return solve_lower(self.factor, displacement)
        return displacement / self.factor[:, None]

    def whiten_gradient(self, gradient: Array) -> Array:
        """L^T g: the gradient with respect to the whitened coordinates."""
        return type(self)(self.factor.T).colour(gradient)

    def inverse(self) -> Self:
        """L^-1."""
        return type(self)(inverse_factor(self.factor) if self.dense else 1 / self.factor)

    def log_determinant(self) -> Array:
        """log |L|."""
        return xp.sum(xp.log(xp.diag(self.factor) if self.dense else self.factor))

    def refit(self, population: Population) -> Self:
        """Fit the weighted population, as a correction to the present factor.

        Successive targets are alike, so the correction is well conditioned even when the
        covariance itself is singular to working precision.
        """
        position, weights = population.thinned(max(SAMPLE_SIZE, 128 * len(self.factor)))
        white = self.whiten(deviations(weights, position))
        # Under heavy tails a few particles would set the scale for all.
        log_size = average(weights, xp.log(xp.maximum(xp.abs(white), 1e-30)))
        bound = _OUTLIER * xp.exp(log_size)[:, None]
        white = xp.clip(white / bound, -1, 1) * xp.sqrt(weights)
        norm = xp.linalg.norm(white, axis=1, keepdims=True)
        scale = (bound * norm)[:, 0]
        if self.dense:
            root = cholesky(_shrunk_correlation(white / norm, weights))
            factor = product(self.factor * scale, root)
        else:
            factor = self.factor * scale
        # A population that has collapsed to a point teaches nothing.
        usable = xp.all(xp.isfinite(factor)) & xp.all(scale > 0)
        return type(self)(xp.where(usable, factor, self.factor))


def _shrunk_correlation(rows: Array, weights: Array) -> Array:
    """The correlation of unit rows, shrunk toward the identity by the share that is noise.

    Chains and families make the effective sample size hard to know, so the noise is read from
    how far the two halves of the population disagree.
    """
    identity = xp.eye(len(rows))
    half = weights.size // 2
    first, second = (product(x, x.T) * (1 - identity) for x in (rows[:, :half], rows[:, half:]))
    first_mass, second_mass = xp.sum(weights[:half]), xp.sum(weights[half:])
    noise = xp.sum((first / first_mass - second / second_mass) ** 2) * first_mass * second_mass
    shrinkage = xp.nan_to_num(noise / xp.sum((first + second) ** 2), nan=1.0)
    return identity + (1 - xp.clip(shrinkage, _MIN_SHRINKAGE, 1)) * (first + second)
