"""Look for modes that tempering has lost, once it has reached the posterior.

A mode that is much narrower than the others holds almost no mass at a low temperature, so no
proposal follows it. If an early draw fell on its slopes, though, that draw is higher than the known
modes can explain, and a short climb from it reaches the top.
"""

from dataclasses import replace

import jax
from jax import Array

from .._backend import at, fori_loop, keys_at, top_k, xp
from .._core import Particles
from .._models import Counts, FlatModel
from .._reference import PlainMixture
from ..densities import Radial
from ._climbing import Climbers, heights_of
from ._importance_sample import ImportanceSample

_CANDIDATES, _AT_ONCE = 256, 32
_HIGHEST = 4  # these climb throughout, since a narrow peak may stand on the top of a broad one
_STEPS, _STEPS_PER_DIMENSION, _MAX_STEPS = 10, 6, 150
_FIRST_STEP, _LAST_STEP = 1.5, 1e-3  # in a component's units, times the root of the dimension

_NOISE = 3.0  # in log density, which keeps the surprise small near a known top


def searched(
    key: Array, model: FlatModel, log_evidence: Array, so_far: tuple[ImportanceSample, Counts]
) -> tuple[ImportanceSample, Counts]:
    """The sample with proposals that cover any further mode that is found, and the new counts."""
    sample, counts = so_far
    heights = xp.where(sample.filled.ravel(), sample.joined.log_likelihood, -xp.inf)
    plain = jax.tree.map(lambda x: x[0], sample.proposal).plain
    ends, cost = _climbed(key, model, plain, replace(sample.joined, log_likelihood=heights))
    return sample.covering(ends, log_evidence), counts + cost


def _climbed(
    key: Array, model: FlatModel, plain: PlainMixture, draws: Particles
) -> tuple[Particles, Counts]:
    """Where random climbs from the most surprising of these draws end.

    A point's surprise is how far below the top it would be if the known modes were normal, over how
    far below it is. That falls on the way to a known mode, so the calls pass to other points.
    """
    dimension, top = model.dimension, xp.max(heights_of(draws)) + _NOISE
    normal = Radial(dimension, None)
    expected = xp.max(plain.terms_at(draws.position, normal), axis=0)
    expected_top = xp.max(expected, where=heights_of(draws) > -xp.inf, initial=-xp.inf) + _NOISE

    def surprise(particles: Particles) -> Array:
        fall = expected_top - plain.terms_at(particles.position, normal).max(axis=0)
        return fall / xp.maximum(top - heights_of(particles), 1)

    def displace(position: Array, steps: Array) -> Array:
        return plain.stepped(position, steps / dimension**0.5, normal)

    Carry = tuple[tuple[Climbers, Array], Counts]  # the climbers go with their surprise

    def advance(index: Array, carry: Carry) -> Carry:
        everyone, spent = carry
        chosen = _first(
            xp.where(everyone[0].sizes > _LAST_STEP, everyone[0].height, -xp.inf),
            everyone[1],
            _AT_ONCE,
        )
        old = jax.tree.map(lambda x: x[..., chosen], everyone[0])
        new, cost = old.advanced(keys_at(key, index + 1), model, displace)
        return jax.tree.map(
            lambda x, y: at(x)[..., chosen].set(y), everyone, (new, surprise(new.best))
        ), spent + cost

    best = draws.take(_first(heights_of(draws), surprise(draws), _CANDIDATES))
    sizes = xp.full_like(best.log_prior, _FIRST_STEP)
    start = Climbers(best, heights_of(best), best.position, sizes, sizes).aimed(
        keys_at(key, 0), displace
    )
    steps = min(_STEPS + _STEPS_PER_DIMENSION * dimension, _MAX_STEPS)
    (end, _), cost = fori_loop(
        xp.int32(0), xp.int32(steps), advance, ((start, surprise(best)), Counts.zero())
    )
    return end.best, cost


def _first(heights: Array, surprise: Array, count: int) -> Array:
    """The indices of the highest and the most surprising."""
    priority = xp.where(heights > -xp.inf, surprise, -xp.inf)
    return top_k(at(priority)[top_k(heights, _HIGHEST)[1]].set(xp.inf), count)[1]
