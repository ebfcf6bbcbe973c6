"""Particles and their weights.

The particle axis is the last one of every array. Model code then vectorises across particles,
and a mask with one entry a particle broadcasts against any field.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._backend import UNSHARDED, PyTree, Shards, opaque, pytree, select, softmax, static, xp
from ._resampling import SCHEMES
from ._weights import reweight

# More particles than this add little to a scale or a check. With one size, XLA thins them once.
SAMPLE_SIZE = 8192


class Point(NamedTuple):
    """The unconstrained reals of particles, and their integers, which most kernels can ignore."""

    position: Array
    discrete: Array | None = None


@pytree
class Particles:
    """Points, with all that the model said about them.

    With the prior and the likelihood apart, a new temperature costs no evaluation.
    """

    position: Array  # (dimension, particles)
    log_prior: Array  # includes the Jacobian of the constraints
    log_likelihood: Array
    prior_gradient: Array | None = None  # kept only for kernels that use gradients
    likelihood_gradient: Array | None = None
    discrete: Array | None = None  # (integer coordinates, particles)
    memory: PyTree = None  # what an estimate of the likelihood needs to take in more observations

    @property
    def point(self) -> Point:
        """Where they are."""
        return Point(self.position, self.discrete)

    def gradient(self, of_prior: ArrayLike, of_likelihood: ArrayLike) -> Array:
        """That of the log of the prior and the likelihood to these powers."""
        assert self.prior_gradient is not None and self.likelihood_gradient is not None
        return of_prior * self.prior_gradient + of_likelihood * self.likelihood_gradient

    def without_gradients(self) -> Self:
        """The same particles, in less memory."""
        return replace(self, prior_gradient=None, likelihood_gradient=None)

    def like(self, others: Self) -> Self:
        """These particles, with gradients only if the others carry them."""
        return self.without_gradients() if others.prior_gradient is None else self

    def agrees_with(self, others: Self) -> Array:
        """For each particle, whether prior x likelihood is the same but for rounding."""
        own, theirs = (x.log_prior + x.log_likelihood for x in (self, others))
        size = 1 + xp.abs(self.log_prior) + xp.abs(self.log_likelihood)
        close = xp.abs(own - theirs) < 0.01 + 256 * xp.finfo(own.dtype).eps * size
        return (own == theirs) | close

    def take(self, indices: Array | np.ndarray) -> Self:
        """The particles at these indices."""
        return jax.tree.map(lambda x: x[..., indices], self)

    def where(self, mask: Array, others: Self) -> Self:
        """These particles where `mask` holds, and the others elsewhere."""
        return select(mask, self, others)


@pytree
class Population:
    """N weighted particles in M chains of P = N / M states.

    Particle p M + m is state p of chain m. With several shards, each block is such a population
    of its own chains. After a resample-move step each particle is its own chain.
    """

    particles: Particles
    log_weights: Array  # normalised
    num_chains: int = static()
    shards: Shards = static(default=UNSHARDED)

    @classmethod
    def equally_weighted(
        cls, particles: Particles, num_chains: int, shards: Shards = UNSHARDED
    ) -> Self:
        """Give every particle the same weight."""
        size = particles.log_prior.size
        # Were the weight a constant, XLA would spend seconds folding every sum over the weights.
        log_weight = opaque(xp.array(-math.log(size), float))
        return cls(particles, xp.full(size, log_weight), num_chains, shards)

    @property
    def size(self) -> int:
        """N."""
        return self.log_weights.shape[-1]

    @property
    def chain_length(self) -> int:
        """P."""
        return self.size // self.num_chains

    @property
    def weights(self) -> Array:
        """Weights that sum to one."""
        weights = xp.exp(self.log_weights)
        return weights / xp.sum(weights)

    def holding(self, particles: Particles) -> Self:
        """Other particles with the same weights."""
        return replace(self, particles=particles)

    def reweighted(self, log_increments: Array) -> tuple[Self, Array]:
        """The population with its weights multiplied, and the log of the mean increment."""
        log_weights, log_ratio = reweight(self.log_weights, log_increments)
        return replace(self, log_weights=log_weights), log_ratio

    def by_chain(self, values: Array) -> Array:
        """Split the particle axis into (state, chain)."""
        return self.shards.by_chain(values, self.num_chains)

    def draw_ancestors(self, key: Array, scheme: str) -> Array:
        """Resample one ancestor for each chain, and return their indices."""
        # Strata run along chains. Across them, evenly spaced points could all hit one chain.
        weights, width = self.by_chain(self.weights).T.ravel(), self.num_chains // self.shards.count
        drawn = SCHEMES[scheme](key, weights, self.num_chains, self.shards)
        chain, state = xp.divmod(drawn, self.chain_length)
        block, chain = xp.divmod(chain, width)
        return (block * self.chain_length + state) * width + chain

    def resampled(self, key: Array, size: int, num_chains: int) -> Particles:
        """Equally weighted particles, with the copies of one along a chain."""
        drawn = SCHEMES["systematic"](key, self.weights, size)
        return self.particles.take(drawn.reshape(num_chains, -1).T.ravel())

    def thin(self, values: Array, size: int) -> Array:
        """The values of about `size` particles or more, ordered chain by chain, on each device."""
        stride = max(1, self.size // size)
        along = min(stride, self.chain_length)

        def sample(own: Array) -> Array:
            chains = UNSHARDED.by_chain(own, self.num_chains // self.shards.count)
            kept = chains[..., along - 1 :: along, :: stride // along]
            return kept.mT.reshape(*own.shape[:-1], math.prod(kept.shape[-2:]))

        return self.shards.whole(self.shards.map(sample, values))

    def thinned(self, size: int) -> tuple[Array, Array]:
        """The positions and weights of those particles."""
        log_weights = self.thin(self.log_weights, size)
        return self.thin(self.particles.position, size), softmax(log_weights)
