"""A run's standard errors: the chosen estimator's, widened where its assumption fails.

M-chain and lagged estimators assume that moves make particles forget their distant past. Chains
that stay in separate modes never do, and errors then pile up over the stages. The genealogy of
the prior draws sees that, as long as enough of them have descendants.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array

from smcjax.core.pytree import pytree
from smcjax.estimators._genealogy import Lineage
from smcjax.estimators._protocol import Tracker, VarianceEstimator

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
    remembers: Array  # whether the last move failed to mix, and the roots account for that
    variance: Array  # of the log evidence, by the estimator
    inherited_variance: Array  # what the roots add to it, in stages after such a move
    independent_variance: Array  # what it would be if every move mixed perfectly

    @classmethod
    def start(cls, estimator: VarianceEstimator, num_particles: int, num_chains: int) -> Self:
        """Independent particles, and no error yet."""
        tracker, zero = estimator.track(num_particles, num_chains), jnp.zeros(())
        return cls(tracker, Lineage.of_founders(num_particles), jnp.array(False), zero, zero, zero)

    def reweighted(self, before: Array, after: Array) -> Self:
        """Add the error of one ratio of normalising constants."""
        variance = self.tracker.log_ratio_variance(before, after)
        excess = self.roots.log_ratio_variance(before, after) - variance
        return dataclasses.replace(
            self,
            variance=self.variance + variance,
            inherited_variance=self.inherited_variance + jnp.where(self.remembers, excess, 0),
            independent_variance=self.independent_variance + jnp.sum((after - before) ** 2),
        )

    def moved(self, ancestors: Array, weights: Array, stuck: Array, dimension: int) -> Self:
        """Follow a move, which was `stuck` if the particles stayed close to their ancestors."""
        roots = self.roots.descend(ancestors)
        needed = max(_MIN_FAMILIES, _MIN_FAMILIES_PER_DIMENSION * dimension)
        remembers = stuck & (roots.effective_families(weights) >= needed)
        tracker = self.tracker.descend(ancestors)
        return dataclasses.replace(self, tracker=tracker, roots=roots, remembers=remembers)

    @property
    def log_evidence_se(self) -> Array:
        """Noise can push the estimated variance below that of perfect mixing, or below zero."""
        variance = self.variance + jnp.maximum(self.inherited_variance, 0)
        return jnp.sqrt(jnp.maximum(variance, self.independent_variance))

    def mean_se(self, weights: Array, values: Array) -> Array:
        """The standard error of the weighted mean of one number for each particle."""
        variance = self.tracker.mean_variance(weights, values)
        by_roots = self.roots.mean_variance(weights, values)
        relative_noise = jnp.sqrt(2 / self.roots.effective_families(weights))
        exceeds = by_roots > variance * (1 + _SIGNIFICANCE * relative_noise)
        return jnp.sqrt(jnp.where(exceeds, by_roots, variance))
