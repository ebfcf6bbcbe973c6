"""Work that an accelerator does sooner than it can tell the host whether that work is needed.

The host launches a GPU's kernels without waiting for them, but it must wait at every branch, and at
every turn of a loop whose length is not known beforehand.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arrays import cond, select, with_stand_in
from ._platform import on_cpu

T = TypeVar("T")
_PRODUCTS_PER_WAIT = 5e8  # an estimate: 20 microseconds, at 25 trillion a second


def outruns_a_wait(num_products: int) -> bool:
    """Whether so many multiplications cost less than a loop that would skip most of them."""
    return not on_cpu() and num_products < _PRODUCTS_PER_WAIT


def light_cond(condition: Array, first: Callable[[], T], second: Callable[[], T]) -> T:
    """`cond`, for light branches that are never differentiated. An accelerator takes both."""
    return cond(condition, first, second) if on_cpu() else select(condition, first(), second())


def sums_of_runs(weights: Array, labels: Array) -> Array:
    """The sum for each label, among zeros. The labels are in order, and less than their number.

    A GPU's threads would queue to add to one place, so there these are gaps between running sums.
    """
    if on_cpu():
        return jax.ops.segment_sum(weights, labels, weights.size, indices_are_sorted=True)
    sums, is_last = jnp.cumsum(weights), jnp.append(labels[1:] != labels[:-1], True)
    return jnp.diff(jax.lax.cummax(jnp.where(is_last, sums, 0)), prepend=0)


@with_stand_in(functools.partial(np.searchsorted, side="right"))
def count_up_to(ordered: Array, values: Array) -> Array:
    """How many entries are at most each value. On an accelerator the search is no loop."""
    method = "scan" if on_cpu() else "scan_unrolled"
    return jnp.searchsorted(ordered, values, side="right", method=method)
