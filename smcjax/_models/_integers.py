"""What is known of each integer coordinate before a run."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backend import cached_by_shape
from ._joint import Joint, layout_of, traits_of

_MOST_LISTED = 16  # configurations, each of which then gets eight chains


class Ranges(NamedTuple):
    """The values that each can take, from `low` to `high`, as far as they are known."""

    low: np.ndarray
    high: np.ndarray
    tied: np.ndarray  # those of arrays in which one entry may rule out values of another
    # For each site that is a permutation: its first coordinate, and how often each value occurs.
    permutations: tuple[tuple[int, tuple[int, ...]], ...]

    @property
    def sizes(self) -> np.ndarray:
        """The numbers of values."""
        return self.high.astype(float) - self.low + 1

    @property
    def are_permuted(self) -> np.ndarray:
        """Those that belong to a permutation."""
        marks = np.zeros(self.low.size, bool)
        for begin, counts in self.permutations:
            marks[begin : begin + sum(counts)] = True
        return marks

    @property
    def listed(self) -> np.ndarray:
        """Those of few values, if they have so few configurations that each can be searched."""
        few = (self.sizes <= _MOST_LISTED) & ~self.are_permuted
        return few & (np.log(self.sizes[few]).sum() < np.log(_MOST_LISTED + 0.5))

    @property
    def indicators(self) -> np.ndarray:
        """Those of two values, if they are too many to list."""
        return (self.sizes == 2) & ~self.listed


def largest_integer() -> int:
    """Half of what JAX's type can hold, so that no difference overflows."""
    return int(np.iinfo(jnp.result_type(int)).max) // 2 - 2**10


@cached_by_shape
def ranges_of(joint: Joint) -> Ranges:
    """Those of a model's integers."""
    bounds: list[np.ndarray] = []
    tied: list[bool] = []
    permutations, integers = [], np.dtype(jnp.result_type(int))
    most = largest_integer()
    for site, traits in zip(layout_of(joint).sites, traits_of(joint), strict=True):
        if site.integer_type is None:
            continue
        if traits.entries is not None:
            counts = np.bincount(np.array(traits.entries) - min(traits.entries))
            permutations.append((len(bounds), tuple(counts.tolist())))
        own = np.clip(np.clip(traits.bounds or site.limits, *site.limits), -most, most)
        bounds += [own] * site.size
        tied += [site.size > 1 and bool(traits.entries or not traits.bounds)] * site.size
    low, high = np.array(bounds, integers).reshape(-1, 2).T
    return Ranges(low, high, np.array(tied, bool), tuple(permutations))
