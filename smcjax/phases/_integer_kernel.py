"""The default's kernel for a model with integers, which it updates at fixed coordinates.

The chart depends on the integers, so each update carries the real parameters along. With x' the
position that has the coordinates of x under the new integers z', it is accepted with probability
min(1, p(x', z') |dx' / dx| / p(x, z)).
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jax import Array

from .._backend import fori_loop, keys_at, pytree, random_uniforms, split, when, xp
from .._models import Layout, Ranges, ranges_of
from ..kernels import Chains, Frequencies, Stage, propose_integers
from ._kernel import GuidedChains, GuidedKernel, in_reference
from ._leapfrog import evaluated
from ._path import GuidedTarget

_INTEGERS_PER_UPDATE, _FEWEST_UPDATES = 6, 2  # in a step
_WHOLE_RANGE = 256  # up to so many values, a redraw can reach them all


@pytree
class IntegerKernel(GuidedKernel):
    moves_discrete = True

    def step(self, key: Array, chains: GuidedChains, stage: Stage[GuidedTarget]) -> Chains:
        """Some updates of the integers, and then a step of the reals."""
        (own_key, real_key), ranges = split(key), ranges_of(stage.model.joint)
        count = max(ranges.low.size // _INTEGERS_PER_UPDATE, _FEWEST_UPDATES)
        count = 1 if ranges.listed.all() else count

        def update(index: Array, chains: GuidedChains) -> GuidedChains:
            return _updated(keys_at(own_key, index), stage, chains)

        is_due = ~stage.target.is_settling | bool(np.any(~ranges.listed))
        chains = when(is_due, partial(fori_loop, 0, count, update), chains)
        return super().step(real_key, chains, stage)


def _updated(key: Array, stage: Stage[GuidedTarget], chains: GuidedChains) -> GuidedChains:
    target, old, layout = stage.target, chains.particles, stage.model.layout
    assert old.discrete is not None and target.reference.histograms is not None
    ranges, uniforms = ranges_of(stage.model.joint), random_uniforms(key, (6, old.log_prior.size))
    tuning = _frequencies(ranges, target.reference.histograms.seen, layout)
    values, valid, _ = propose_integers(old.discrete, uniforms[:5], tuning, layout)
    # Each listed configuration keeps its own chains until all have been found.
    kept = ranges.listed[:, None] & target.is_settling
    outside = (values < ranges.low[:, None]) | (values > ranges.high[:, None])
    valid = valid & ~xp.any(outside | (kept & (values != old.discrete)), axis=0)
    origin = replace(old, discrete=xp.where(valid, values, old.discrete))
    place, cost = evaluated(stage, chains.coordinates, origin)
    new, log_shares = in_reference(place, target.reference)
    gain = target.log_density(new.particles) - target.log_density(old)
    accepted = valid & (xp.log(uniforms[5]) < gain + (new.log_volume - chains.log_volume))
    return chains.moved_to(new, log_shares, accepted, cost)


def _frequencies(ranges: Ranges, seen: Array, layout: Layout) -> Frequencies:
    """Redraws, jumps, swaps, transfers and shifts, as often as there are coordinates they suit."""
    in_array = np.concatenate([[site.size > 1] * site.size for site in layout.discrete_sites])
    free, in_array = ~ranges.are_permuted, in_array * np.where(ranges.tied, 6, 1)
    ordered = free & (ranges.sizes > 2)
    pairs = in_array, in_array * ordered, 2 * ordered * (ordered.sum() > 1)
    odds = np.sum([3 * free, 3 * ordered, *pairs], axis=1)
    low, high = xp.where(ranges.sizes <= _WHOLE_RANGE, np.array([ranges.low, ranges.high]), seen)
    shares, reach = (
        xp.asarray(odds / odds.sum(), float),
        2 + 2 * xp.asarray(seen[1] - seen[0], float),
    )
    return Frequencies(low, high, reach, shares, shares, shares)
