"""Mixtures of Gaussians or Student t's, fitted by regularised EM."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import check, cholesky, inverse_factor, product, pytree, select, solve_lower, static
from .._core import Population, effective_sample_size, tally
from .._models import Layout
from ._elliptical import Radial
from ._protocol import Family

_FIRST_ITERATIONS = 30
_LATER_ITERATIONS = 8  # each fit starts from the last, and successive targets are alike
_JITTER = 1e-5  # relative to the diagonal; keeps the Cholesky factorisation safe in 32 bits


def mixture(num_components: int = 6, *, degrees_of_freedom: int | None = None) -> Family:
    """A mixture with full covariances, fitted by EM.

    Each covariance is shrunk toward their pooled one by d + 2 imaginary particles, and a
    component that empties is started again.

    Args:
        num_components: How many.
        degrees_of_freedom: A whole number for Student t components. By default they are Gaussian.
    """
    if degrees_of_freedom is not None:
        degrees_of_freedom = check.count("degrees_of_freedom", degrees_of_freedom)
    return MixtureFamily(check.count("num_components", num_components), degrees_of_freedom)


@pytree
class MixtureFamily:
    num_components: int = static()
    degrees_of_freedom: int | None = static()

    def init(self, layout: Layout, num_particles: int) -> "Mixture":
        radial = Radial(layout.dimension, self.degrees_of_freedom)
        return Mixture.unfitted(self.num_components, radial)


@pytree
class Components:
    """A mixture, ready to draw from and evaluate."""

    log_weights: Array  # (components,)
    locations: Array  # (components, dimension)
    factors: Array  # (components, dimension, dimension), lower triangular
    inverses: Array
    radial: Radial

    @classmethod
    def of(cls, log_weights: Array, locations: Array, factors: Array, radial: Radial) -> Self:
        return cls(log_weights, locations, factors, inverse_factor(factors), radial)

    @property
    def noise_size(self) -> int:
        return 1 + self.radial.noise_size

    def draw(self, uniforms: Array) -> Array:
        edges = jnp.cumsum(jnp.exp(self.log_weights[:-1]))
        chosen = jnp.sum(uniforms[0] > edges[:, None], axis=0)
        each = self.locations[..., None] + product(self.factors, self.radial.draw(uniforms[1:]))
        return jax.lax.select_n(jnp.broadcast_to(chosen, each.shape[1:]).astype(jnp.int32), *each)

    def log_prob(self, position: Array) -> Array:
        return jax.nn.logsumexp(self.log_terms(position)[0], axis=0)

    def log_terms(self, position: Array) -> tuple[Array, Array]:
        """Each component's weighted log density at each point, and the squared distance."""
        white = product(self.inverses, position - self.locations[..., None])
        distances = jnp.sum(white**2, axis=1)
        log_volumes = jnp.sum(jnp.log(jnp.diagonal(self.factors, axis1=1, axis2=2)), axis=1)
        terms = (self.log_weights - log_volumes)[:, None] + self.radial.log_prob(distances)
        return terms, distances


@pytree
class Mixture:
    components: Components
    frame: Array  # a square root of the pooled covariance, in whose units the next fit is made
    fitted: Array

    @classmethod
    def unfitted(cls, count: int, radial: Radial) -> Self:
        """Identical standard components."""
        identity = jnp.eye(radial.dimension)
        factors = jnp.tile(identity, (count, 1, 1))
        log_weights = jnp.full(count, -jnp.log(count), float)
        components = Components(log_weights, factors[:, 0] * 0, factors, factors, radial)
        return cls(components, identity, jnp.array(False))

    @property
    def noise_size(self) -> int:
        return self.components.noise_size

    def draw(self, uniforms: Array) -> Array:
        return self.components.draw(uniforms)

    def log_prob(self, position: Array) -> Array:
        return self.components.log_prob(position)

    def refit(self, population: Population) -> Self:
        return self.fit(*population.thinned(self.fit_size))

    @property
    def fit_size(self) -> int:
        """More particles than this add little to a fit."""
        return max(2048, 64 * self.components.locations.size)

    def fit(self, points: Array, weights: Array) -> Self:
        """Run EM on weighted points. A fit that fails leaves the mixture as it was."""
        centre = points[:, jnp.argmax(weights), None]
        points = jnp.where(weights > 0, points, centre)
        local = solve_lower(self.frame, points - centre)
        counts = weights * effective_sample_size(weights)
        cells = _nearest_seed(local, weights, len(self.components.locations))

        def improve(_: Array, old: Self) -> Self:
            terms, distances = old.components.log_terms(points)
            shares = jax.nn.softmax(terms, axis=0)
            alive = (old.fitted & (jnp.sum(shares * counts, axis=1) >= 1))[:, None]
            shares = jnp.where(alive, shares, cells)
            shares *= counts / jnp.maximum(jnp.sum(shares, axis=0), 1e-30)
            precisions = jnp.where(alive, old.components.radial.precision(distances), 1)
            sizes, means, roots = _maximise(local, shares, precisions)
            factors = product(self.frame, roots)
            log_weights = jnp.log((sizes + 1) / jnp.sum(sizes + 1))
            locations = (centre + product(self.frame, means.T)).T
            components = Components.of(log_weights, locations, factors[1:], old.components.radial)
            return type(self)(components, frame=factors[0], fitted=jnp.array(True))

        iterations = jnp.where(self.fitted, _LATER_ITERATIONS, _FIRST_ITERATIONS)
        new = jax.lax.fori_loop(0, iterations, improve, self)
        usable = jnp.all(jnp.isfinite(new.components.inverses))
        return select(usable, new, self)


def _nearest_seed(points: Array, weights: Array, count: int) -> Array:
    """Share the points among `count` of them, spread through the sample: a row of 0/1 each."""
    seeds = tally(jnp.cumsum(weights) < (jnp.arange(count)[:, None] + 0.5) / count).astype(int)
    spread = jnp.sum(weights * jnp.abs(points), axis=1, keepdims=True)
    distances = jnp.sum(((points - points.T[seeds, :, None]) / spread) ** 2, axis=1)
    return (distances == jnp.min(distances, axis=0)).astype(float)


def _maximise(points: Array, shares: Array, precisions: Array) -> tuple[Array, Array, Array]:
    """The M-step: sizes, means, and Cholesky factors of the pooled covariance and then of each."""
    dimension, sizes = len(points), jnp.sum(shares, axis=1)
    pulls = shares * precisions
    means = product(pulls, points.T) / jnp.maximum(jnp.sum(pulls, axis=1, keepdims=True), 1e-30)
    rows = (points - means[..., None]) * jnp.sqrt(pulls)[:, None]
    scatters = product(rows, rows.mT)
    pooled = jnp.sum(scatters, axis=0) / jnp.sum(sizes)
    # Components that have each collapsed to a point still need some width.
    between = jnp.sum(sizes[:, None] * means**2, axis=0) / jnp.sum(sizes)
    pooled += jnp.diag(_JITTER**2 * between)
    shrunk = (scatters + (dimension + 2) * pooled) / (sizes + dimension + 2)[:, None, None]
    covariances = jnp.concatenate([pooled[None], shrunk]) * (1 + _JITTER * jnp.eye(dimension))
    return sizes, means, cholesky(covariances)
