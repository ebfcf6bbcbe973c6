"""Look for modes that tempering has lost, once it has reached the posterior.

A mode that is much narrower than the others holds almost no mass at a low temperature, so no
proposal follows it. If an early draw fell on its slopes, though, that draw is far from any higher
one, and a short climb from it reaches the top.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
from jax import Array

from .._backend import at, cond, finite, keys_at, pytree, split, top_k, while_loop, xp
from .._core import Particles
from .._models import Counts, FlatModel
from .._reference import Ellipsoid, PlainMixture
from ._climbing import Climbers, heights_of
from ._hills import NOISE, WAYPOINTS, Spots, scattered
from ._importance_sample import ImportanceSample

_CANDIDATES, _AT_ONCE = 256, 32
_HIGHEST = 4  # these climb throughout, since a narrow peak may stand on the top of a broad one
_STEPS, _STEPS_PER_DIMENSION, _MAX_STEPS = 10, 6, 150
_FIRST_STEP = 0.3  # of the way to a known mode's top
_RESTING_STEP, _LAST_STEP = 0.25, 1e-3  # in a mode's units, on a known top and on any
_PROMISING = 6.0  # the promise of a normal mode's slope is at most 2
_LOWEST_TOP = 7.0  # in log density below the highest, plus the dimension
_ALIKE = 1.0  # in log-likelihood
_QUIET_WAVES, _MAX_WAVES, _BATCHES = 10, 24, 2


class Ends(NamedTuple):
    """Where climbs have ended."""

    points: Particles
    tops: Array  # which of them are the highest of their modes
    are_alike: Array  # whether the modes that have been climbed to the top have one height


@pytree
class ModeSearch:
    """It makes one set of climbs in a stage, so that budgets and checkpoints work throughout.

    The first begin at the run's own draws. If there are several modes, more begin at waves of new
    draws among them, until several in a row find nothing. Modes of one height, as a symmetry makes,
    are lost or kept alike, and get one wave.
    """

    ends: Ends
    num_stages: Array
    num_quiet: Array  # since the last find

    @classmethod
    def blank(cls, sample: ImportanceSample) -> Self:
        """Before any climb."""
        points = sample.joined.take(xp.zeros(_AT_ONCE, xp.int32))
        ends = Ends(points, xp.zeros(_AT_ONCE, bool), xp.array(False))
        return cls(ends, xp.int32(0), xp.int32(0))

    @property
    def is_done(self) -> Array:
        count, ends = self.num_stages, self.ends
        enough = ends.are_alike | (self.num_quiet >= _QUIET_WAVES) | (count > _MAX_WAVES)
        return (count > 0) & ((ends.tops.sum() < 2) | (count > 1) & enough)

    def advanced(
        self, key: Array, model: FlatModel, sample: ImportanceSample, log_evidence: Array, size: int
    ) -> tuple[Self, ImportanceSample, Counts]:
        """Also the sample with proposals that cover what is found. A batch has this size."""
        heights = xp.where(sample.filled.ravel(), sample.joined.log_likelihood, -xp.inf)
        draws, old = replace(sample.joined, log_likelihood=heights), self.ends
        plain = jax.tree.map(lambda x: x[0], sample.proposal).plain
        frame = plain.pooled(plain.log_weights)
        terrain = _Terrain(plain, frame, xp.max(heights_of(draws)), log_evidence)
        climb_key, *draw_keys = split(key, 1 + _BATCHES)

        def from_wave() -> tuple[Ends, Counts]:
            pool, origin = old.points, old.points.take(xp.zeros(size, xp.int32))
            spent = Counts.zero()
            for own in draw_keys:
                new, cost = model.evaluate(terrain.scattered(own, old, size), origin)
                pool, spent = jax.tree.map(lambda *x: xp.hstack(x), pool, new), spent + cost
            ends, cost = _climbed(climb_key, model, terrain, pool)
            return ends, spent + cost

        first = self.num_stages == 0
        ends, cost = cond(first, partial(_climbed, climb_key, model, terrain, draws), from_wave)
        found = first | (terrain.num_finds(ends) > terrain.num_finds(old))
        new = type(self)(ends, self.num_stages + 1, xp.where(found, 0, self.num_quiet + 1))
        return new, sample.covering(ends.points, log_evidence), cost


class _Terrain(NamedTuple):
    """What the run knows of the posterior."""

    plain: PlainMixture
    frame: Ellipsoid  # a usual mode
    highest: Array
    log_evidence: Array

    def spots(self, points: Particles) -> Spots:
        places = self.frame.whitened(self.plain.values(points.position))
        return Spots(finite(places), heights_of(points))

    def fall(self, points: Particles) -> Array:
        return xp.maximum(self.highest - heights_of(points), 0)

    def misses(self, points: Particles) -> Array:
        return self.plain.misses(points.position, heights_of(points) - self.log_evidence)

    def num_finds(self, ends: Ends) -> Array:
        """A lost mode is narrow, so it matters only if it is about as high as any other."""
        high = self.fall(ends.points) < NOISE
        return xp.sum(ends.tops & high & self.misses(ends.points))

    def scattered(self, key: Array, ends: Ends, count: int) -> Array:
        places = scattered(key, self.spots(ends.points).places, ends.tops, count)
        return self.plain.position(self.frame.coloured(places))


def _climbed(
    key: Array, model: FlatModel, terrain: _Terrain, pool: Particles
) -> tuple[Ends, Counts]:
    """The most isolated ends of random climbs from the most promising of these points.

    A climb toward a known mode soon nears higher points, and its calls then pass to others.
    """
    dimension, ground = model.dimension, terrain.spots(pool)

    def displace(position: Array, steps: Array) -> Array:
        return terrain.plain.stepped(position, steps / dimension**0.5)

    def promise(points: Particles, isolation: Array) -> Array:
        own = terrain.spots(points)
        return own.promise(xp.minimum(isolation, own.isolation_from(own)), terrain.highest)

    # The step, the one at which to end, and the climbers with their isolation from the pool
    Carry = tuple[Array, Array, tuple[Climbers, Array], Counts]
    steps = min(_STEPS + _STEPS_PER_DIMENSION * dimension, _MAX_STEPS)

    def advance(carry: Carry) -> Carry:
        index, last, (everyone, isolation), spent = carry
        heights = xp.where(everyone.sizes > _LAST_STEP, everyone.height, -xp.inf)
        rests = (everyone.sizes < _RESTING_STEP) & ~terrain.misses(everyone.best)
        odds = xp.where(rests, 0, promise(everyone.best, isolation))
        chosen = _first(heights, odds, _AT_ONCE)
        old = jax.tree.map(lambda x: x[..., chosen], everyone)
        new, cost = old.advanced(keys_at(key, index + 1), model, displace)
        on_its_way = (new.height > old.height + 1) & (odds[chosen] > _PROMISING)
        last = xp.where(on_its_way.any(), xp.clip(index + steps // 3, last, 2 * steps), last)
        moved = new, terrain.spots(new.best).isolation_from(ground)
        moved = jax.tree.map(lambda x, y: at(x)[..., chosen].set(y), (everyone, isolation), moved)
        return index + 1, last, moved, spent + cost

    odds = ground.promise(ground.isolation(), terrain.highest)
    best = pool.take(_first(ground.heights, odds, _CANDIDATES))
    sizes = _FIRST_STEP * finite(xp.sqrt(2 * (terrain.fall(best) + NOISE)))
    climbers = Climbers(best, heights_of(best), best.position, sizes, sizes)
    start = climbers.aimed(keys_at(key, 0), displace), terrain.spots(best).isolation_from(ground)
    first = xp.int32(0), xp.int32(steps), start, Counts.zero()
    *_, (end, isolation), cost = while_loop(lambda carry: carry[0] < carry[1], advance, first)
    kept = _first(end.height, promise(end.best, isolation), _AT_ONCE)
    points, arrived = end.best.take(kept), end.sizes[kept] < _RESTING_STEP
    parted, more = _parted(model, terrain, points)
    tops, peaks = parted & (terrain.fall(points) < _LOWEST_TOP + dimension), points.log_likelihood
    alike = xp.all((peaks > xp.max(peaks) - _ALIKE) | ~(tops & arrived))
    return Ends(points, tops, alike), cost + more


def _parted(model: FlatModel, terrain: _Terrain, points: Particles) -> tuple[Array, Counts]:
    """Those that a valley parts from the nearest higher one."""
    spots, values = terrain.spots(points), terrain.plain.values(points.position)
    toward, spent = values[:, spots.nearest_higher()] - values, Counts.zero()
    parted = spots.heights == xp.max(spots.heights)

    def level(own: Particles) -> Array:
        """In the proposal's coordinates, where the bounds of a phase make no valley."""
        return heights_of(own) - terrain.plain.probits.forward(own.position)[1][0]

    for fraction in WAYPOINTS:
        met, cost = model.evaluate(terrain.plain.position(values + fraction * toward), points)
        parted, spent = parted | (level(met) < level(points) - NOISE), spent + cost
    return parted, spent


def _first(heights: Array, promise: Array, count: int) -> Array:
    """The indices of the highest and the most promising."""
    priority = xp.where(heights > -xp.inf, promise, -xp.inf)
    return top_k(at(priority)[top_k(heights, _HIGHEST)[1]].set(xp.inf), count)[1]
