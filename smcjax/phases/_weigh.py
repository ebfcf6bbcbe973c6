"""Weigh: draws from the reference, which begin an SMC pass and one side of a bridge.

Both sides are tallied on a grid of the bridge's constant c, and the best is chosen afterwards.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
from jax import Array

from .._backend import PyTree, check, logsumexp, pytree, when, write_slice, xp
from .._core import Particles, Population, tally
from .._models import Counts, FlatModel
from ..estimators import BridgeDraws, above_caps, batch_size
from ._path import GuidedTarget, log_importance_of
from ._places import place_at

_NUM_CAPS, _LOWEST_CAP, _CAP_SPACING = 32, -27.0, 1.5  # log c, about the posterior mean of log w


def weigh(*, ess_fraction: float = 0.4) -> "Weigh":
    """Temper from the reference to the posterior, and bridge between the two.

    Args:
        ess_fraction: What a step in temperature keeps of the effective sample size.
    """
    return Weigh(check.fraction("ess_fraction", ess_fraction))


class BridgeEstimate(NamedTuple):
    """log Z by bridge sampling."""

    log_evidence: Array
    draws_se: Array  # the error that more draws would lower
    chains_se: Array  # and that which longer chains would
    overlap: Array  # the share of the posterior that the cap leaves
    coverage: Array  # that, over what it would be for an exact reference
    missed: Array  # about the share of the posterior that is above the cap
    support: Array  # how many independent points, of both sides alike, the estimate rests on


@pytree
class Bridge:
    """The tallies of both sides, with an entry for each c."""

    level: Array  # the middle of the grid of log c
    floor: Array  # a draw of lower density lies beyond every chain
    draws: BridgeDraws
    num_nans: Array  # among the draws above the floor
    worth: Array  # the independent draws that each chain counts for
    chains: Array  # the sum of 1 - h over those of each chain
    chain_squares: Array  # and of h^2, averaged over the chains

    @classmethod
    def empty(cls, level: Array, floor: Array, num_chains: int) -> Self:
        """No draw and no step yet."""
        zero, zeros = xp.zeros(()), xp.zeros(_NUM_CAPS)
        chains = xp.zeros((zeros.size, num_chains))
        return cls(level, floor, BridgeDraws.none(_NUM_CAPS), zero, zero, chains, zeros)

    def with_chains(self, population: Population, worth: Array) -> Self:
        """Take in chains that follow the posterior, each counting for so many independent draws."""
        log_weights = population.by_chain(log_importance_of(population.particles)) - self.level
        missed = above_caps(log_weights, _log_caps())
        chains = self.chains + worth * population.shards.whole(xp.mean(1 - missed, axis=1))
        squares = self.chain_squares + worth * xp.mean(missed**2, axis=(1, 2))
        return replace(self, worth=self.worth + worth, chains=chains, chain_squares=squares)

    def without_chains(self) -> Self:
        """With the draws alone."""
        none = self.empty(self.level, self.floor, self.chains.shape[1])
        return replace(none, draws=self.draws, num_nans=self.num_nans)

    def estimate(self) -> BridgeEstimate:
        """At the c for which the two sides have equal evidence."""
        means, count = self.chains / self.worth, self.chains.shape[1]
        overlaps = xp.mean(means, axis=1)
        supports = xp.minimum(overlaps * count * self.worth, self.draws.mean * self.draws.num_draws)
        best = xp.argmax(supports)
        overlap = overlaps[best]
        # Chains tend to stick just where the reference fails, and one run seldom shows it.
        missed = self.chain_squares[best] / self.worth - (1 - overlap) ** 2
        variance = xp.maximum(xp.var(means[best], ddof=1), missed / self.worth) / count
        log_ratio = _log_caps()[best] + xp.log(self.draws.mean[best] / overlap)
        errors = self.draws.relative_se[best], xp.sqrt(variance) / overlap
        shares = overlap, overlap + self.draws.mean[best], missed
        return BridgeEstimate(self.level + log_ratio, *errors, *shares, supports[best])


class _Drawn(NamedTuple):
    particles: Particles
    num_nans: Array
    cost: Counts


@pytree
class Weigh:
    ess_fraction: float | Array

    def draw(
        self,
        key: Array,
        model: FlatModel,
        target: GuidedTarget,
        bridge: Bridge,
        particles: Particles,
        count: Array,
        goal: Array | float,
    ) -> tuple[Particles, Bridge, Counts]:
        """Add up to `count` draws, in randomised Sobol sets, until their error is below `goal`.

        The first draws of an empty bridge replace the particles, without gradients.
        """
        shards, model = model.shards, model.on_one_device().without_gradient()
        size = particles.log_prior.size // shards.count
        width = batch_size(size)
        filling = -(-size // width)

        def on_device(shared: PyTree, own: Particles) -> tuple[Particles, tuple[Bridge, Counts]]:
            model, target, bridge, key, limits = shared
            reference, origin = target.reference, jax.tree.map(lambda x: x[..., :1], own)

            def weigh(batch: Array, uniforms: Array, old: _Drawn) -> tuple[Array, _Drawn]:
                coordinates, integers = reference.draw_points(uniforms, model.layout)
                maps = reference.chart.maps(model, integers)
                place, nans, cost = place_at(
                    model, maps, target.box, coordinates, replace(origin, discrete=integers)
                )
                log_terms = reference.log_terms_at(coordinates, integers)
                log_density = logsumexp(log_terms, axis=0) - place.log_volume
                drawn = replace(place.particles, memory=xp.nan_to_num(log_density))
                num_nans = xp.sum(shards.gather(tally(nans & (log_density > bridge.floor))))
                store = partial(
                    jax.tree.map, lambda whole, part: write_slice(whole, part, batch * width, -1)
                )
                kept = when(batch < filling, lambda whole: store(whole, drawn), old.particles)
                new = _Drawn(kept, old.num_nans + num_nans, old.cost + cost)
                return log_importance_of(drawn) - bridge.level, new

            first = _Drawn(jax.tree.map(xp.array, own), bridge.num_nans, Counts.zero())
            setting = (reference.point_noise_size, width), _log_caps(), limits, filling, shards
            draws, last = bridge.draws.extended(shards.own_key(key), weigh, first, *setting)
            return last.particles, (replace(bridge, draws=draws, num_nans=last.num_nans), last.cost)

        shared = model, target, bridge, key, (count, xp.asarray(goal, float))
        drawn, (bridges, costs) = shards.each(on_device, particles.without_gradients(), shared)
        gradients = {x: getattr(particles, x) for x in ("prior_gradient", "likelihood_gradient")}
        drawn = replace(drawn, **gradients)
        return drawn, jax.tree.map(lambda x: x[0], bridges), costs.summed()


def _log_caps() -> Array:
    return _LOWEST_CAP + _CAP_SPACING * xp.arange(_NUM_CAPS, dtype=float)
