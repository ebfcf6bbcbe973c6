"""The default kernel for integer parameters, which knows only what the particles show of them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import keys_at, pytree, random_uniforms, xp
from .._core import Point, Population, mean_deviation
from .._models import FlatModel, Layout, Site
from ..paths import Target
from ._protocol import Chains, Kernel, Stage

_REDRAW, _WALK, _SWAP, _TRANSFER, _SHIFT = range(5)
_EVEN_SHARE = 0.3  # of the proposals are shared evenly among those kinds
_MIN_UPDATES = 4  # in a step
_REACH = 4.0  # of the longest jump, in mean deviations
_SAMPLE_SIZE = 4096


@pytree
class Frequencies:
    """For each coordinate, the range seen and the longest jump; for each kind, how it has done."""

    low: Array
    high: Array
    reach: Array
    probabilities: Array
    tried: Array
    accepted: Array


@pytree
class Discrete(Kernel):
    """A step is about one Metropolis update for each integer, at random coordinates.

    An update redraws the coordinate within the range seen so far, adds a jump of log-uniform size,
    swaps it with another of its site, or moves such a jump from one to the other. The last two
    keep permutations and sums. All four are symmetric.
    """

    moves_discrete = True

    def init(self, layout: Layout, num_particles: int) -> Frequencies:
        lowest, highest = integer_limits(layout)
        zeros = jnp.zeros(4 if any(site.size > 1 for site in layout.discrete_sites) else 2)
        return Frequencies(highest, lowest, jnp.zeros(lowest.size), zeros, zeros, zeros)

    def tune(self, tuning: Frequencies, population: Population) -> Frequencies:
        assert population.particles.discrete is not None
        values = population.thin(population.particles.discrete, _SAMPLE_SIZE).astype(int)
        _, weights = population.thinned(_SAMPLE_SIZE)
        rates = tuning.accepted / jnp.maximum(tuning.tried, 1) + 1e-6
        return Frequencies(
            low=jnp.minimum(tuning.low, values.min(axis=1)),
            high=jnp.maximum(tuning.high, values.max(axis=1)),
            reach=2 + _REACH * jnp.nan_to_num(mean_deviation(weights, values.astype(float))),
            probabilities=_EVEN_SHARE / rates.size + (1 - _EVEN_SHARE) * rates / jnp.sum(rates),
            tried=jnp.zeros_like(rates),
            accepted=jnp.zeros_like(rates),
        )

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        model, target, count = stage.model, stage.target, max(chains.tuning.low.size, _MIN_UPDATES)
        sweep = Chains.start(chains.particles.without_gradients(), chains.tuning)
        plain, keys = model.without_gradient(), keys_at(key, jnp.arange(count))
        sweep, _ = jax.lax.scan(lambda x, key: (_update(key, x, plain, target), None), sweep, keys)
        particles, counts = sweep.particles, sweep.counts
        if model.with_gradient:  # once here, and not at every proposal
            particles, cost = model.evaluate(particles.point, particles)
            counts += cost
        return chains.stepped(particles, sweep.acceptance, sweep.tuning, counts)


def _update(key: Array, chains: Chains, model: FlatModel, target: Target) -> Chains:
    current, tuning = chains.particles, chains.tuning
    assert current.discrete is not None
    uniforms = random_uniforms(key, (6, current.log_prior.size))
    values, valid, kind = propose_integers(current.discrete, uniforms[:5], tuning, model.layout)
    proposal, cost = model.evaluate(Point(current.position, values), current, key)
    log_ratio = target.log_density(proposal) - target.log_density(current)
    log_ratio = jnp.where(valid, log_ratio, -jnp.inf)
    kinds = kind == jnp.arange(tuning.tried.size)[:, None]
    accepted = jnp.sum(kinds & (jnp.log(uniforms[5]) < log_ratio), axis=1)
    tuning = replace(
        tuning, tried=tuning.tried + jnp.sum(kinds, axis=1), accepted=tuning.accepted + accepted
    )
    return chains.metropolis(proposal, log_ratio, uniforms[5], tuning, cost)


def propose_integers(
    values: Array, uniforms: Array, tuning: Frequencies, layout: Layout
) -> tuple[Array, Array, Array]:
    """New integers from five uniforms a chain, whether they are a change, and its kind.

    A fifth kind, if the tuning has one, adds the same jump to any two coordinates.
    """
    kind = xp.sum(uniforms[0] > xp.cumsum(tuning.probabilities)[:-1, None], axis=0)
    uniforms = uniforms[1:]
    sites, sizes = layout.discrete_sites, [site.size for site in layout.discrete_sites]
    first = _pick(uniforms[0], len(values))
    offset, size, lowest, highest = _by_coordinate(
        sites, np.column_stack([np.cumsum(sizes) - sizes, sizes, [x.limits for x in sites]])
    )[first].T
    offset, size = xp.where(kind == _SHIFT, 0, offset), xp.where(kind == _SHIFT, len(values), size)
    second = offset + (first - offset + 1 + _pick(uniforms[1], size - 1)) % size
    old, other = (xp.take_along_axis(values, i[None], 0)[0].astype(int) for i in (first, second))

    low, high = tuning.low[first], tuning.high[first]
    redrawn = low + _pick(uniforms[2], high - low)
    redrawn = xp.where((low <= old) & (old <= high) & (low < high), redrawn + (redrawn >= old), old)
    jump = xp.where(uniforms[3] < 0.5, 1, -1) * (tuning.reach[first] ** uniforms[2]).astype(int)
    new = xp.where(kind == _REDRAW, redrawn, xp.where(kind == _SWAP, other, old + jump))
    paired = (kind >= _SWAP) & (size > 1)
    new_other = xp.where(paired, other + xp.where(kind == _SHIFT, new - old, old - new), other)
    valid = (new != old) & (lowest <= xp.minimum(new, new_other))
    valid &= xp.maximum(new, new_other) <= highest

    rows = xp.arange(len(values))[:, None]
    changed = xp.where(rows == first, new, xp.where(rows == second, new_other, values))
    return xp.where(valid, changed.astype(values.dtype), values), valid, kind


def integer_limits(layout: Layout) -> Array:
    """The least and the greatest value that the type of each integer coordinate can hold."""
    sites = layout.discrete_sites
    return _by_coordinate(sites, [site.limits for site in sites]).T


def _pick(uniforms: Array, count: Array | int) -> Array:
    """Integers from 0 to count - 1."""
    return xp.clip((uniforms * count).astype(int), 0, xp.maximum(count - 1, 0))


def _by_coordinate(sites: list[Site], rows: np.ndarray | list[tuple[int, int]]) -> Array:
    return xp.array(np.repeat(rows, [site.size for site in sites], axis=0), int)
