"""Bridge sampling between a density q that can be drawn from, and the posterior.

With w = prior x likelihood / q, h = w / (w + c) and any c, Z = c E_q[h] / E_posterior[1 - h]. The
numerator is importance sampling with weights capped near c, and the denominator measures, on
posterior particles, the mass that the cap and the gaps in q leave.

Reference: Meng and Wong, "Simulating ratios of normalizing constants via a simple identity".
"""

import math
from collections.abc import Callable
from typing import Self, TypeVar

from jax import Array

from .._backend import (
    UNSHARDED,
    Shards,
    computed_once,
    default_chunk_size,
    keys_at,
    pytree,
    sigmoid,
    sobol_uniforms,
    while_loop,
    xp,
)

T = TypeVar("T")
_MIN_BATCHES = 24  # batches are the replicates that give the standard error


def above_caps(log_weights: Array, log_caps: Array) -> Array:
    """h, with a first axis for each c."""
    return sigmoid(log_weights - log_caps.reshape(-1, *[1] * log_weights.ndim))


def batch_size(num_particles: int) -> int:
    """A power of two, for which Sobol sets are the most even."""
    return min(2 ** int(math.log2(max(num_particles // 8, 1))), default_chunk_size())


@pytree
class BridgeDraws:
    """The mean of h over the draws from q, for each c, so that no draw need be kept."""

    num_batches: Array
    num_draws: Array
    mean: Array
    squares: Array  # of the deviations of batch means from it

    @classmethod
    def none(cls, num_caps: int) -> Self:
        """Before the first."""
        return cls(xp.int32(0), xp.zeros(()), xp.zeros(num_caps), xp.zeros(num_caps))

    @property
    def relative_se(self) -> Array:
        """The standard error of each mean's logarithm."""
        return xp.sqrt(self.squares / self.num_batches / (self.num_batches - 1)) / self.mean

    def extended(
        self,
        key: Array,
        weigh: Callable[[Array, Array, T], tuple[Array, T]],
        own: T,
        shape: tuple[int, int],
        log_caps: Array,
        limits: tuple[Array, Array],
        min_batches: int = 0,
        shards: Shards = UNSHARDED,
    ) -> tuple[Self, T]:
        """Add randomised Sobol sets of this shape, on each of these devices.

        `weigh(batch, uniforms, own)` gives log w, and its own state again. The limits are the most
        draws to add, and the error for the last c at which to stop sooner.
        """
        (count, goal), least = limits, max(_MIN_BATCHES, min_batches)

        def wanted(carry: tuple[Self, T]) -> Array:
            draws = carry[0]
            unfinished = (draws.num_draws < self.num_draws + count) & ~(
                draws.relative_se[-1] < goal
            )
            return (count > 0) & ((draws.num_batches < least) | unfinished)

        def extend(carry: tuple[Self, T]) -> tuple[Self, T]:
            old, own = carry
            uniforms = sobol_uniforms(keys_at(key, old.num_batches), shape)
            log_weights, own = weigh(old.num_batches, uniforms, own)
            value = xp.mean(above_caps(computed_once(log_weights), log_caps), axis=1)
            value = xp.mean(shards.gather(value), axis=0)
            mean = xp.asarray(old.mean + (value - old.mean) / (old.num_batches + 1), float)
            squares = old.squares + (value - old.mean) * (value - mean)
            num_draws = old.num_draws + shape[1] * shards.count
            return type(self)(old.num_batches + 1, num_draws, mean, squares), own

        return while_loop(wanted, extend, (self, own))
