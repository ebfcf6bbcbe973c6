"""What the sampler and its result ask of a variance estimator."""

from typing import Protocol, Self, runtime_checkable

from jax import Array

from .._backend import Shards


@runtime_checkable
class Tracker(Protocol):
    """What a run remembers of how its particles depend on each other."""

    def descend(self, ancestors: Array) -> Self:
        """Follow a move that started one chain from each of these particles."""

    def log_ratio_variance(self, before: Array, after: Array) -> Array:
        """What reweighting from `before` to `after` adds to the variance of the log evidence."""

    def mean_variance(self, weights: Array, values: Array) -> Array:
        """The variance of the weighted mean of one number for each particle."""

    def collapsed(self, weights: Array) -> Array:
        """Whether too little independent information is left for these estimates."""


@runtime_checkable
class VarianceEstimator(Protocol):
    """A choice of estimator."""

    def track(self, num_particles: int, num_chains: int, shards: Shards) -> Tracker:
        """Begin with independent particles. Raises if the estimator does not suit the move."""
