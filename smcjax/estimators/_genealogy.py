"""Genealogy estimators: treat the descendants of different ancestors as independent."""

from dataclasses import replace
from typing import Self

from jax import Array

from .._backend import UNSHARDED, Shards, at, check, pytree, static, xp
from .._core import deviations, effective_sample_size, tally
from ._protocol import VarianceEstimator

_MIN_FAMILIES = 10


def genealogy(lag: int | None = None) -> VarianceEstimator:
    """Estimate variances from how weight is shared among families of particles.

    It suits any move, and is the default for resample-move.

    Args:
        lag: By default a family is the descendants of one prior draw, which is consistent but
            fails once few are left. With a lag, it is the descendants of one particle that many
            stages back, which is stable but misses dependence that lasts longer.

    References: the estimators of Chan and Lai, of Lee and Whiteley and, with a lag, of Olsson and
    Douc, as given by Dau and Chopin, "Waste-free sequential Monte Carlo".
    """
    return Genealogy(None if lag is None else check.count("lag", lag))


@pytree
class Genealogy:
    lag: int | None = static()

    def track(self, num_particles: int, num_chains: int, shards: Shards) -> "Lineage":
        return Lineage.of_founders(num_particles, num_chains, shards, self.lag)


@pytree
class Lineage:
    """Each particle's ancestors: its root alone, or one for each recent stage, oldest first."""

    ancestry: Array  # (1 or lag, particles)
    lagged: bool = static()
    num_chains: int = static()
    shards: Shards = static(default=UNSHARDED)

    @classmethod
    def of_founders(
        cls, num_particles: int, num_chains: int, shards: Shards, lag: int | None = None
    ) -> Self:
        """Every particle is its own family."""
        indices = xp.arange(num_particles, dtype=xp.int32)
        return cls(xp.tile(indices, (lag or 1, 1)), lag is not None, num_chains, shards)

    def continued_from(self, earlier: Self) -> Self:
        """The ancestry of an earlier run on the same particles, if it had the same lag."""
        same = (self.lagged, len(self.ancestry)) == (earlier.lagged, len(earlier.ancestry))
        return replace(self, ancestry=earlier.ancestry) if same else self

    def descend(self, ancestors: Array) -> Self:
        ancestry = self.shards.take(self.ancestry, ancestors)
        if self.lagged:
            ancestry = xp.vstack([ancestry[1:], ancestors])
        chains = xp.repeat(ancestry[:, None], self.ancestry.shape[1] // ancestors.size, axis=1)
        return replace(self, ancestry=self.shards.from_chains(chains))

    def count_families(self) -> Array:
        """The number of ancestors with a descendant left."""
        return tally(self._by_family(xp.ones(self.ancestry.shape[1])) > 0).astype(xp.int32)

    def log_ratio_variance(self, before: Array, after: Array) -> Array:
        """The relative fall of D = 1 - sum(family weight^2) in this reweighting.

        Lee and Whiteley's estimate is 1 - D at the end, corrected for the fall in D that
        multinomial resampling causes on average. Adding up only the falls at reweightings makes
        that correction for any scheme and threshold.
        """
        shares, changes = self._by_family(before), self._by_family(after - before)
        # The changes sum to zero, so centring the shares alters only the rounding error.
        concentration = xp.sum(shares**2)
        fall = xp.sum(changes * (changes + 2 * (shares - concentration)))
        return fall / self._diversity(shares)

    def mean_variance(self, weights: Array, values: Array) -> Array:
        errors = self._by_family(weights * deviations(weights, values))
        return xp.sum(errors**2) / self._diversity(self._by_family(weights))

    def collapsed(self, weights: Array) -> Array:
        return self.effective_families(weights) < _MIN_FAMILIES

    def effective_families(self, weights: Array) -> Array:
        """The effective sample size of the families' weights."""
        return effective_sample_size(self._by_family(weights))

    def _by_family(self, values: Array) -> Array:
        """Each family's total, in an order that depends only on the ancestry, among zeros."""
        if self.shards.count == 1:
            return at(xp.zeros_like(values))[self.ancestry[0]].add(values)
        return self.shards.map(self._by_neighbours, (self.ancestry[0], values))

    def _by_neighbours(self, own: tuple[Array, Array]) -> Array:
        """Resampling keeps relatives in adjacent chains, so only a block's ends can be shared.

        A family that spans blocks is counted in the first of them.
        """
        shards, width = self.shards, self.num_chains // self.shards.count
        families, values = (x.reshape(-1, width).T.ravel() for x in own)
        places = xp.cumsum(xp.diff(families, prepend=families[:1]) != 0)
        totals = at(xp.zeros_like(values))[places].add(values)
        firsts, lasts, heads = map(shards.gather, (families[0], families[-1], totals[0]))
        blocks = xp.arange(shards.count)
        continued = xp.sum(heads, where=(blocks > shards.index) & (firsts == families[-1]))
        begun_before = xp.any((blocks < shards.index) & (lasts == families[0]))
        totals = at(totals)[places[-1]].add(continued.astype(totals.dtype))
        return at(totals)[0].set(xp.where(begun_before, 0, totals[0]))

    def _diversity(self, shares: Array) -> Array:
        """D, kept from zero when one family is left."""
        return xp.maximum(1 - xp.sum(shares**2), 1 / shares.size)
