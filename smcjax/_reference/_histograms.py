"""The integers' part of a reference: in each component, a histogram for each coordinate.

The coordinates are independent, but for those of a permutation. These are drawn in turn, and the
odds of each value are multiplied by the share of its copies that is left.
"""

from dataclasses import replace
from typing import Self

import jax
import numpy as np
from jax import Array

from .._backend import at, fori_loop, product, pytree, repeated, shortcut, static, write_slice, xp
from .._core import Point, effective_sample_size
from .._models import Ranges

_FEW_VALUES = 32  # up to which each has a bin
_LEVELS = np.linspace(0.001, 0.999, 12)  # each of these quantiles has one
_TAILS = 0.5, 2.0, 8.0  # the further edges, in ranges of the sample
_WHOLE_RANGE = 4096  # up to so many values, the outermost bins reach them all
_EVERY_BIN = 2.0  # the points that it is given unseen


@pytree
class Histograms:
    """Bin b holds the values from edge b up to edge b + 1, which it leaves out. It may be empty."""

    edges: Array  # by component, coordinate and edge
    masses: Array
    seen: Array  # the least and the greatest value of each coordinate among all chains
    permutations: tuple[tuple[int, tuple[int, ...]], ...] = static()

    @classmethod
    def unfitted(cls, ranges: Ranges, capacity: int) -> Self:
        """Around the least values."""
        low = xp.asarray(ranges.low)[:, None]
        bins = repeated(capacity, _fitted(ranges, low, xp.zeros_like(low), xp.ones(1)))
        return cls(*bins, xp.hstack([low, low]).T, ranges.permutations)

    def spanning(self, points: Point, weights: Array) -> Self:
        """With the range of these weighted points."""
        integers = points.discrete
        assert integers is not None
        held = xp.where(weights > 0, integers, integers[:, xp.argmax(weights), None])
        seen = xp.stack([xp.min(held, axis=1), xp.max(held, axis=1)])
        return replace(self, seen=seen.astype(self.seen.dtype))

    def refitted(self, ranges: Ranges, integers: Array, shares: Array, count: Array) -> Self:
        """The first so many components, each to a row of weights."""
        integers = integers.astype(self.edges.dtype)
        order = integers if _all_are_few(ranges) else xp.argsort(integers, axis=1)

        def refit(index: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
            new = _fitted(ranges, integers, order, shares[index])
            return jax.tree.map(lambda x, own: at(x)[index].set(own), old, new)

        edges, masses = fori_loop(xp.int32(0), count, refit, (self.edges, self.masses))
        return replace(self, edges=edges, masses=masses)

    def log_probs(self, integers: Array, count: Array | int) -> Array:
        """A row for each component, of which only the first so many need be right."""

        def rows(edges: Array, masses: Array) -> Array:
            bins = _bins_of(edges, integers)
            logs = xp.log(masses / xp.maximum(xp.diff(edges), 1).astype(masses.dtype))
            totals = xp.sum(xp.take_along_axis(logs, bins, axis=2), axis=1)
            for begin, counts in self.permutations:
                own = slice(begin, begin + sum(counts))
                totals = totals + _log_factors(masses[:, own, : len(counts)], bins[0, own], counts)
            return totals

        def those_in_use() -> Array:
            blank = xp.zeros((len(self.edges), integers.shape[1]))
            return write_slice(blank, rows(self.edges[:count], self.masses[:count]), 0, 0)

        return shortcut(True, those_in_use, lambda: rows(self.edges, self.masses))

    def drawn(self, labels: Array, uniforms: Array) -> Array:
        """From the components with these indices, by a row of uniforms for each coordinate."""
        edges, masses, uniforms = self.edges[labels], self.masses[labels], uniforms.T
        bins, within = _chosen(masses, uniforms)
        for begin, counts in self.permutations:
            own = slice(begin, begin + sum(counts))
            turns = _in_turn(masses[:, own, : len(counts)], uniforms[:, own], counts)
            bins = at(bins)[:, own].set(turns)
        low, high = (xp.take_along_axis(edges, bins[..., None] + x, 2)[..., 0] for x in (0, 1))
        return xp.clip(low + (within * (high - low)).astype(low.dtype), low, high - 1).T


def _all_are_few(ranges: Ranges) -> bool:
    return bool(np.all((ranges.sizes <= _FEW_VALUES) | ranges.are_permuted))


def _fitted(ranges: Ranges, integers: Array, order: Array, weights: Array) -> tuple[Array, Array]:
    """The edges and the masses of one component. `order` sorts each row of the integers."""
    few = (ranges.sizes <= _FEW_VALUES) | ranges.are_permuted
    low, high = (xp.asarray(x)[:, None] for x in (ranges.low, ranges.high + 1))
    size = xp.nan_to_num(effective_sample_size(weights))
    weights = xp.nan_to_num(weights / xp.sum(weights))
    count = 1 + int(np.max(ranges.sizes, where=few, initial=0))
    if few.all():
        edges = low + xp.arange(count)
    else:
        wide = _around_quantiles(ranges, integers, order, weights)
        wide = xp.pad(wide, ((0, 0), (0, max(count - wide.shape[1], 0))), "edge")
        edges = xp.where(few[:, None], low + xp.arange(wide.shape[1]), wide)
    edges = xp.clip(edges, low, high)
    places = xp.arange(edges.shape[1] - 1)[:, None]
    held = product(xp.asarray(_bins_of(edges, integers)[:, None] == places, float), weights)
    masses = xp.where(xp.diff(edges) > 0, size * held + _EVERY_BIN / np.sqrt(places.size), 0)
    return edges, xp.asarray(masses / xp.sum(masses, axis=1, keepdims=True), float)


def _around_quantiles(ranges: Ranges, integers: Array, order: Array, weights: Array) -> Array:
    below = xp.cumsum(weights[order], axis=1)[:, None, :-1] < xp.array(_LEVELS)[:, None]
    quantiles = xp.take_along_axis(
        xp.take_along_axis(integers, order, 1), xp.sum(below, axis=2), axis=1
    )
    first, last = quantiles[:, :1], quantiles[:, -1:] + 1
    whole = np.where(ranges.sizes <= _WHOLE_RANGE, ranges.sizes, 0)[:, None] * [0, 0, 1]
    spans = xp.maximum(xp.ceil(xp.array(_TAILS) * xp.asarray(last - first, float)), whole)
    spans = xp.minimum(spans, np.iinfo(first.dtype).max // 4).astype(first.dtype)
    return xp.sort(xp.hstack([first - spans, quantiles, quantiles + 1, last + spans]), axis=1)


def _bins_of(edges: Array, integers: Array) -> Array:
    """A value beyond the edges counts as in the outermost bin, where its weight shows the gap."""
    held = xp.clip(integers, edges[..., :1], edges[..., -1:] - 1)
    return xp.sum(held[..., None, :] >= edges[..., 1:-1, None], axis=-2, dtype=xp.int16)


def _chosen(masses: Array, uniforms: Array) -> tuple[Array, Array]:
    """A place on the last axis in proportion to the masses, and what is left of each uniform."""
    ends = xp.cumsum(masses, axis=-1)
    goals = uniforms[..., None] * ends[..., -1:] * (1 - 1e-6)
    bins = xp.sum(ends[..., :-1] < goals, axis=-1, keepdims=True)
    end, mass = (xp.take_along_axis(x, bins, -1) for x in (ends, masses))
    return bins[..., 0], (1 - (end - goals) / mass)[..., 0]


def _in_turn(masses: Array, uniforms: Array, counts: tuple[int, ...]) -> Array:
    """The bins of a permutation's entries. Arrays begin with the axes (draw, entry)."""
    copies = xp.array(counts, float)

    def draw(entry: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        bins, left = old
        own = _chosen(masses[:, entry] * left / xp.maximum(copies, 1), uniforms[:, entry])[0]
        return at(bins)[:, entry].set(own), left - (own[:, None] == xp.arange(copies.size))

    first = xp.zeros(uniforms.shape, int), xp.tile(copies, (len(uniforms), 1))
    return fori_loop(0, sum(counts), draw, first)[0]


def _log_factors(masses: Array, bins: Array, counts: tuple[int, ...]) -> Array:
    """By which drawing in turn changes each component's probability of independent entries."""
    copies = xp.array(counts, float)[:, None]
    taken = xp.asarray(bins[:, None] == xp.arange(copies.size)[:, None], float)
    left = xp.maximum(copies - xp.cumsum(taken, axis=0) + taken, 0) / xp.maximum(copies, 1)
    own, totals = xp.sum(taken * left, axis=1)[:, None], product(xp.swapaxes(masses, 0, 1), left)
    return xp.sum(xp.log(xp.where(own > 0, own / totals, 0)), axis=0)
