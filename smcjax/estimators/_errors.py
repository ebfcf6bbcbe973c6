"""A run's standard errors: the chosen estimator's, widened where its assumption fails.

M-chain and lagged estimators assume that moves make particles forget their distant past. Chains
that stay in separate modes never do, and errors then pile up over the stages. The genealogy of
the prior draws sees that, as long as enough of them have descendants.
"""

from dataclasses import replace
from typing import Self

from jax import Array

from .._backend import Shards, at, pytree, unit_of, xp
from ..moves import Rejuvenation
from ._genealogy import Lineage
from ._protocol import Tracker, VarianceEstimator

# The effective number of families that can stand in for mixing. They must also outnumber the
# dimension, since a kernel fitted to a few families biases the run.
_MIN_FAMILIES = 30
_MIN_FAMILIES_PER_DIMENSION = 5
_SIGNIFICANCE = 2.5  # standard deviations by which the genealogy must exceed the estimator


@pytree
class Errors:
    """What a run remembers in order to give standard errors."""

    tracker: Tracker
    roots: Lineage
    by_roots: Array  # whether the last move failed to mix, and the roots account for that
    unmixed: Array  # whether it failed to mix, and they do not
    # Each holds three variances of the log evidence: by the estimator; what the roots add to that
    # after a move that failed to mix; and what it would be if every move mixed perfectly.
    settled: Array
    pending: Array  # since the last resampling

    @classmethod
    def start(
        cls, estimator: VarianceEstimator, num_particles: int, num_chains: int, shards: Shards
    ) -> Self:
        """Independent particles, and no error yet."""
        tracker, zeros = estimator.track(num_particles, num_chains, shards), xp.zeros(3)
        roots, no = Lineage.of_founders(num_particles, num_chains, shards), xp.array(False)
        return cls(tracker, roots, no, no, zeros, zeros)

    @classmethod
    def of_families(cls, families: Array, variance: Array) -> Self:
        """Particles in independent families, with this variance of the log evidence."""
        roots = Lineage(families[None], lagged=False, num_chains=families.size)
        no, zeros = xp.array(False), xp.zeros(3)
        return cls(roots, roots, no, no, zeros, at(zeros)[0].set(variance))

    def reweighted(self, weights: Array) -> Self:
        """Find the error of all the reweightings since the last resampling.

        They fall on the same particles, so their errors are not independent and cannot be added.
        """
        equal = xp.full_like(weights, xp.mean(weights))
        variance = self.tracker.log_ratio_variance(equal, weights)
        excess = self.roots.log_ratio_variance(equal, weights) - variance
        parts = [variance, xp.where(self.by_roots, excess, 0), xp.sum((weights - equal) ** 2)]
        return replace(self, pending=xp.stack(parts))

    def widened(self, variance: Array | float) -> Self:
        """Add an error in the log evidence that the weights do not show."""
        return replace(self, settled=self.settled + variance * xp.array([1, 0, 1]))

    def moved(self, move: Rejuvenation, stuck: Array, dimension: int) -> Self:
        """Follow a move, which was `stuck` if the particles stayed close to their ancestors."""
        roots = self.roots.descend(move.ancestors)
        needed = max(_MIN_FAMILIES, _MIN_FAMILIES_PER_DIMENSION * dimension)
        by_roots = stuck & (roots.effective_families(move.population.weights) >= needed)
        closed = xp.where(move.resampled, self.pending, 0)
        tracker = self.tracker.descend(move.ancestors)
        variances = self.settled + closed, self.pending - closed
        return type(self)(tracker, roots, by_roots, stuck & ~by_roots, *variances)

    def continued_from(self, earlier: Self) -> Self:
        """The errors of an earlier run on the same particles, with this run's estimator."""
        tracker, roots = self.tracker, self.roots.continued_from(earlier.roots)
        if isinstance(tracker, Lineage) and isinstance(earlier.tracker, Lineage):
            tracker = tracker.continued_from(earlier.tracker)
        return replace(earlier, tracker=tracker, roots=roots)

    @property
    def log_evidence_se(self) -> Array:
        """Noise can push the estimated variance below that of perfect mixing, or below zero."""
        variance, inherited, independent = self.settled + self.pending
        return xp.sqrt(xp.maximum(variance + xp.maximum(inherited, 0), independent))

    def mean_se(self, weights: Array, values: Array) -> Array:
        """The standard error of the weighted mean of one number for each particle."""
        unit = unit_of(xp.where(weights > 0, values, 0))
        values = values / unit
        variance = self.tracker.mean_variance(weights, values)
        of_roots = self.roots.mean_variance(weights, values)
        relative_noise = xp.sqrt(2 / self.roots.effective_families(weights))
        exceeds = of_roots > variance * (1 + _SIGNIFICANCE * relative_noise)
        return unit * xp.sqrt(xp.where(exceeds, of_roots, variance))
