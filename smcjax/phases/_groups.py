"""Split chains into groups, within each of which the log density is concave."""

from dataclasses import replace
from typing import NamedTuple

import jax
from jax import Array

from .._backend import at, collapse, while_loop, xp
from .._core import Particles
from .._models import Counts, FlatModel
from .._reference import Chart
from ._configurations import are_alike, crossed
from ._hills import WAYPOINTS
from ._places import Box, place_at


class Groups(NamedTuple):
    """Those that have been formed."""

    dips: Array  # each chain's shallowest, on the way to a seed
    labels: Array
    seeds: Array  # the first chain of each group
    size: Array
    cost: Counts


def grouped(
    model: FlatModel,
    chart: Chart,
    ends: Particles,
    points: Array,
    heights: Array,
    merits: Array,
    typical: Array,
    tolerance: Array,
    capacity: int,
) -> Groups:
    """Give the best chain that is left a group, with all that it can reach without a dip.

    Chains that are `typical` share no group with others. Those that are left when the room runs out
    join the group with the shallowest dip.
    """
    # Else XLA would split the whole fit among devices, as it does the model's points. They could
    # then round their sums differently, and take different branches.
    whole = model.shards.whole
    origins = whole(jax.tree.map(lambda x: xp.tile(x, len(WAYPOINTS)), ends))
    model, everywhere = model.without_gradient(), Box.everywhere(model.dimension)
    fractions = xp.array(WAYPOINTS)[:, None]

    def unplaced(groups: Groups) -> Array:
        return xp.where(groups.dips > tolerance, merits, -xp.inf)

    def add(old: Groups) -> Groups:
        seed = xp.argmax(unplaced(old)).astype(xp.int32)
        between = points[:, None] + fractions * (points[:, seed, None] - points)[:, None]
        integers = ends.discrete
        children = None if integers is None else whole(crossed(model, integers, seed))
        maps, parents = chart.maps(model, children), replace(origins, discrete=children)
        place, _, cost = place_at(model, maps, everywhere, whole(collapse(between)), parents)
        met, _, log_volume, _ = whole(place)
        found = (met.log_prior + met.log_likelihood + log_volume).reshape(len(fractions), -1)
        both = heights + fractions * (heights[seed] - heights) - found
        dips = xp.max(both, axis=0)
        if integers is not None:  # the odds of two configurations cancel in the mean
            own = integers[:, seed, None]
            dips = xp.where(xp.all(integers == own, axis=0), dips, xp.mean(both, axis=0))
            dips = xp.where(are_alike(model, integers, own), dips, xp.inf)
        dips = xp.where(typical == typical[seed], dips, xp.inf)
        dips = xp.where(xp.arange(dips.size) == seed, 0, xp.fmin(dips, 1e30))
        labels = xp.where((old.dips > tolerance) & (dips < old.dips), old.size, old.labels)
        seeds = at(old.seeds)[old.size].set(seed)
        return Groups(xp.minimum(old.dips, dips), labels, seeds, old.size + 1, old.cost + cost)

    def wanted(groups: Groups) -> Array:
        return (groups.size < capacity - 1) & (xp.max(unplaced(groups)) > -xp.inf)

    labels = xp.zeros(merits.size, xp.int32)
    seeds = xp.full(capacity, xp.argmax(merits), xp.int32)
    start = Groups(xp.full_like(merits, xp.inf), labels, seeds, xp.int32(0), Counts.zero())
    groups = while_loop(wanted, add, start)
    return groups._replace(size=xp.maximum(groups.size, 1))
