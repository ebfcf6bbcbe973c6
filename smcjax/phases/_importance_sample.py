"""All the draws of a run as one importance sample, under the mixture of all its proposals.

A proposal is too dense at the points that it was fitted to, which would lower their weights and
the evidence. So the draws are kept in two halves, and each one's proposals are fitted to the other.

Reference: Cornuet, Marin, Mira and Robert, "Adaptive multiple importance sampling", and the DeMix
estimator of South et al.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from .._backend import (
    PyTree,
    at,
    cond,
    fori_loop,
    logsumexp,
    map_in_turn,
    pytree,
    random_uniforms,
    read_slice,
    repeated,
    select,
    split,
    vmap,
    write_slice,
    xp,
)
from .._core import Particles, centre, effective_sample_size
from .._models import FlatModel
from .._reference import Ensemble, Spaces
from ._thinning import thin

_MAX_PROPOSALS = 128
_MIN_POINTS = 5  # effective, in each half, for a fit
_HEAVIEST = 0.02  # the most of a fit's weight that one point keeps
_HEAVIEST_OF_FEW = 4.0  # or so many times the mean, if that is more
_CAPPINGS = 4


class Weights(NamedTuple):
    """What the draws say of one target."""

    weights: Array  # (2, points), which sum to 1
    log_evidence: Array
    ess: Array


@pytree
class ImportanceSample:
    """Every array has a first axis of the two halves.

    Once it is full, points of little weight are thinned at random, and those that stay stand for
    the others.
    """

    particles: Particles
    log_copies: Array  # how many draws each stands for
    log_mixture: Array  # the log of the sum, over proposals, of draws x density
    proposal: Ensemble  # the latest
    proposals: Ensemble  # all, stacked
    draws: Array  # from the prior, and then from each of the proposals
    num_proposals: Array

    @classmethod
    def empty(cls, model: FlatModel, examples: Particles, size: int, spaces: type[Spaces]) -> Self:
        """With room in each half for so many points, which are like these."""
        particles = examples.take(np.zeros(size, int))
        blank = Ensemble.unfitted(model, spaces)
        stack = repeated(_MAX_PROPOSALS, blank.without_draws())
        logs, draws = xp.zeros(size), xp.zeros(1 + _MAX_PROPOSALS)
        return repeated(2, cls(particles, logs - xp.inf, logs, blank, stack, draws, xp.int32(0)))

    @staticmethod
    def in_halves(particles: Particles) -> Particles:
        """The first half of these, and the second."""
        return jax.tree.map(lambda x: xp.stack(xp.split(x, 2, axis=-1)), particles)

    @property
    def joined(self) -> Particles:
        """Both halves, end to end."""
        return jax.tree.map(lambda x: xp.concatenate(x, axis=-1), self.particles)

    @property
    def capacity(self) -> int:
        """The number of places in each half."""
        return self.log_copies.shape[-1]

    @property
    def filled(self) -> Array:
        """The places that hold a point."""
        return self.log_copies > -xp.inf

    @property
    def from_prior(self) -> Array:
        """Whether no proposal has been fitted yet."""
        return self.num_proposals[0] == 0

    @property
    def has_room(self) -> Array:
        """For another proposal."""
        return self.num_proposals[0] < self.draws.shape[1] - 1

    @property
    def unused(self) -> Array:
        """Whether the latest proposal is fitted, and has given no draws yet."""
        return ~self.from_prior & (self.draws[0, self.num_proposals[0]] == 0)

    def without_points(self) -> Self:
        """As much of it as `draw` needs."""
        unread: dict[str, PyTree] = dict.fromkeys(
            ["particles", "log_copies", "log_mixture", "proposals"]
        )
        return replace(self, **unread)

    def estimate(self, log_factors: Array, power: Array | float = 1.0) -> Weights:
        """For the target that is the prior times these factors to a power."""
        base = self.log_copies + self.particles.log_prior - self.log_mixture
        log_factors, offset = centre(base, log_factors)
        log_weights = xp.where(log_factors > -xp.inf, base + power * log_factors, -xp.inf)
        log_sum = logsumexp(log_weights)
        weights = xp.where(log_weights > -xp.inf, xp.exp(log_weights - log_sum), 0)
        ess = self.ess(weights)
        return Weights(
            weights, xp.where(ess > 0, power * offset + log_sum - xp.log(2), -xp.inf), ess
        )

    def ess(self, weights: Array) -> Array:
        """The effective number of the draws, where a point's weight is that of all its copies."""
        squares = xp.sum(self._squares(weights))
        return xp.where(squares > 0, xp.sum(weights) ** 2 / squares, 0)

    def edge_ess(self, weights: Array, share: float) -> Array:
        """The least effective number of draws in such an outer share of any coordinate."""
        squares = self._squares(weights).ravel()

        def least(values: Array) -> Array:
            order = xp.argsort(values)
            both = xp.stack([order, order[::-1]])
            own = weights.ravel()[both]
            outer = xp.cumsum(own, axis=1) - own < share
            return xp.min(xp.sum(outer * own, axis=1) ** 2 / xp.sum(outer * squares[both], axis=1))

        return xp.min(map_in_turn(least, self.joined.position))

    def variance(self, estimate: Weights) -> Array:
        """That of the log evidence, were all draws from the one mixture, which errs high."""
        return xp.maximum(1 / estimate.ess - 1 / xp.sum(self.draws), 0)

    def refitted(self, key: Array, weights: Array, size: int) -> Self:
        """With a new proposal, fitted to so many points of each half, if there are enough."""

        def some(half: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            key, position, weights = half
            indices, log_copies = thin(random_uniforms(key, ()), weights, size)
            kept = weights[indices] * xp.exp(log_copies)
            most = xp.maximum(_HEAVIEST, _HEAVIEST_OF_FEW / xp.sum(kept > 0))
            for _ in range(_CAPPINGS):  # after one, an outlier can still outweigh all the rest
                kept = xp.minimum(kept / xp.sum(kept), most)
            return position[:, indices], kept / xp.sum(kept)

        def fit(half: tuple[Array, Ensemble, tuple, tuple]) -> Ensemble:
            key, old, own, other = half
            return old.refit(key, *other).stacked(*own)

        keys = split(key, 4).reshape(2, 2)
        own = map_in_turn(some, (keys[0], self.particles.position, weights))
        new = map_in_turn(fit, (keys[1], self.proposal, own, jax.tree.map(lambda x: x[::-1], own)))
        enough = xp.min(vmap(effective_sample_size)(own[1])) >= _MIN_POINTS
        usable = enough & self.has_room
        usable = usable & xp.stack([xp.isfinite(x).all() for x in jax.tree.leaves(new)]).all()
        proposal, count = select(usable, new, self.proposal), self.num_proposals + usable
        return replace(self, num_proposals=count)._proposing(proposal)

    def covering(self, points: Particles, log_evidence: Array) -> Self:
        """With its proposals widened to these points of the posterior, if they are not yet used."""
        log_target = points.log_prior + points.log_likelihood - log_evidence
        new = map_in_turn(lambda own: own.covering(points.position, log_target), self.proposal)
        return self._proposing(select(self.unused, new, self.proposal))

    def draw(self, key: Array, model: FlatModel, count: int) -> Array:
        """So many positions for each half from its latest proposal, which at first is the prior."""

        def from_prior() -> Array:
            return xp.stack(xp.split(model.draw(key, 2 * count).position, 2, axis=1))

        def from_proposal() -> Array:
            uniforms = random_uniforms(key, (2, self.proposal.noise_size, count))
            return map_in_turn(lambda half: half[0].draw(half[1]), (self.proposal, uniforms))

        return cond(self.from_prior, from_prior, from_proposal)

    def extended(self, new: Particles, num_draws: Array) -> Self:
        """With what is left of so many draws from the latest proposal, in each half."""
        halves = map_in_turn(lambda half: half[0]._extended(*half[1:]), (self, new, num_draws))
        return replace(self, **halves)

    def thinned(self, key: Array, weights: Array, size: int) -> Self:
        """With room for so many points in each half."""

        def own(
            half: tuple[Array, Array, Particles, Array, Array],
        ) -> tuple[Particles, Array, Array]:
            uniform, weights, particles, log_copies, log_mixture = half
            indices, gained = thin(uniform, weights, size)
            return particles.take(indices), log_copies[indices] + gained, log_mixture[indices]

        parts = random_uniforms(key, (2,)), weights, self.particles, self.log_copies
        particles, log_copies, log_mixture = map_in_turn(own, (*parts, self.log_mixture))
        return replace(self, particles=particles, log_copies=log_copies, log_mixture=log_mixture)

    def _squares(self, weights: Array) -> Array:
        """For each point, the sum of the squared weights of its copies."""
        return xp.where(weights > 0, weights**2 * xp.exp(-self.log_copies), 0)

    def _proposing(self, proposal: Ensemble) -> Self:
        slot, stored = xp.maximum(self.num_proposals[0] - 1, 0), proposal.without_draws()
        stack = jax.tree.map(lambda x, y: at(x)[:, slot].set(y), self.proposals, stored)
        return replace(self, proposal=proposal, proposals=stack)

    def _extended(self, new: Particles, num_draws: Array) -> dict[str, PyTree]:
        """One half's new fields. Old points need only the latest proposal, and new ones all."""
        count, size = self.num_proposals, new.log_prior.size
        draws, old = at(self.draws)[count].add(num_draws), self.particles
        particles = jax.tree.map(lambda *x: xp.concatenate(x, axis=-1), old, new)
        used = xp.sum(self.filled, dtype=xp.int32)
        old_blocks, total = (used + size - 1) // size, particles.log_prior.size

        def include(task: Array, log_mixture: Array) -> Array:
            is_old = task < old_blocks
            slot = xp.where(is_old, count - 1, task - old_blocks)
            begin = xp.where(is_old, task * size, total - size)
            position = read_slice(particles.position, begin, size, axis=1)
            log_density = jax.tree.map(lambda x: x[slot], self.proposals).log_prob(position)
            terms = xp.log(xp.where(is_old, num_draws, draws[slot + 1])) + log_density
            terms = xp.where(is_old & (begin + xp.arange(size) >= used), -xp.inf, terms)
            sums = xp.logaddexp(read_slice(log_mixture, begin, size), terms)
            return write_slice(log_mixture, sums, begin, 0)

        from_prior = xp.log(xp.where(count == 0, num_draws, 0)) + old.log_prior
        start = xp.logaddexp(self.log_mixture, from_prior), xp.log(draws[0]) + new.log_prior
        tasks = xp.where(count == 0, 0, old_blocks + count)
        log_mixture = fori_loop(0, tasks, include, xp.concatenate(start))
        possible = (new.log_prior > -xp.inf) & (new.log_likelihood > -xp.inf)
        log_copies = xp.append(self.log_copies, xp.where(possible, 0, -xp.inf))
        log_mixture = xp.where(log_copies > -xp.inf, log_mixture, 0)
        kept = {"particles": particles, "log_copies": log_copies, "log_mixture": log_mixture}
        return kept | {"draws": draws}
