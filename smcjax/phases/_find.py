"""Find: bring chains to every part of the posterior. Nothing here needs to be exact."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import check, pytree, random_uniforms, split, static
from ..core import Particles, average, tally
from ..densities import Reference
from ..models import Counts, FlatModel
from ._sample import Sample, flat
from ._scouts import climb, most_promising

_NEAR_ORIGIN = 8  # one scout in this many starts within 2 of the unconstrained origin
_MARGIN = 20.0  # in log mass, plus the dimension, below which a chain is given up
_PATIENCE = 4.0  # stages for which a chain is expected to go on rising as it did
_THINNEST_RIDGE = 0.003  # over the machine's precision: a length, in widths, that is still finite
_EXTREME = 1e15  # a value, or its reciprocal


def find(*, num_scouts: int = 1024, ess_fraction: float = 0.3, max_steps: int = 12) -> "Find":
    """Locate all of the posterior, by tempering from the prior and by short climbs.

    Scouts climb from draws of the prior and from near the unconstrained origin. The best on each
    hill join the chains that tempering brought, and all run on the posterior until they settle.

    Args:
        num_scouts: At most `num_particles` are used. A mode whose basin holds the share p of the
            prior is missed by all with probability exp(-0.87 p num_scouts).
        ess_fraction: What a step in temperature keeps of the effective sample size.
        max_steps: The most steps in temperature. They grow as much as that requires.
    """
    fraction = check.fraction("ess_fraction", ess_fraction)
    return Find(
        fraction, check.count("num_scouts", num_scouts), check.count("max_steps", max_steps)
    )


@pytree
class Find:
    ess_fraction: float | Array
    num_scouts: int = static()
    max_steps: int = static()

    def scout(
        self, key: Array, model: FlatModel, draws: Particles, count: int
    ) -> tuple[Particles, Counts]:
        """`count` promising points, from climbs that begin at some of these draws."""
        size, (start_key, climb_key) = draws.log_prior.size, split(key)
        number = min(max(self.num_scouts, count), size)
        number -= number % model.shards.count
        possible = jnp.cumsum(draws.log_likelihood > -jnp.inf, dtype=jnp.int32)
        ranks = jnp.arange(number, dtype=jnp.int32) % jnp.maximum(possible[-1], 1)
        chosen = jnp.minimum(jnp.searchsorted(possible, ranks, side="right"), size - 1)
        origins = model.shards.take(draws, chosen.astype(jnp.int32))
        # A geometric mean of differences is not thrown by heavy tails.
        gaps = jnp.abs(origins.position - jnp.roll(origins.position, 1, axis=1))
        known = (gaps > 0) & jnp.isfinite(gaps)
        units = jnp.exp(jnp.mean(jnp.log(gaps), axis=1, keepdims=True, where=known))
        units = jnp.where(jnp.isfinite(units), units, 1)
        near = (jnp.arange(number) % _NEAR_ORIGIN == 0) | (possible[-1] == 0)
        position = 4 * random_uniforms(start_key, origins.position.shape) - 2
        position, own = jnp.where(near, position, origins.position), jnp.where(near, 1, units)
        scouts, cost = climb(climb_key, model, origins, position, own)
        return most_promising(model.shards.whole(scouts), units, count), cost


def moving(sample: Sample) -> Array:
    """The chains that have not come to a standstill, as they do on an error of rounding."""
    position = sample.particles.position[:, len(sample.heights) // 2 :]
    finest = 2 * jnp.finfo(position.dtype).eps * jnp.abs(position[:, -1])
    moves = jnp.all(_widths(position) > finest, axis=0)
    return (moves | ~moves.any()) & (sample.heights[-1] > -jnp.inf)


def abreast(sample: Sample, included: Array) -> Array:
    """Those of the included chains that are not far below half of the others."""
    heights = jnp.where(included, sample.heights[-1], jnp.nan)
    above = tally(heights > heights[:, None] + _MARGIN + len(sample.particles.position))
    return included & (2 * above < tally(included))


def rough_masses(points: Array, heights: Array) -> Array:
    """The log mass of the region that each chain visited in its later states.

    Height alone would favour the neck of a funnel.
    """
    half = len(heights) // 2
    widths = jnp.maximum(_widths(points[:, half:]), jnp.finfo(points.dtype).tiny)
    masses = jnp.mean(heights[half:], axis=0) + jnp.sum(jnp.log(widths), axis=0)
    return jnp.where(jnp.isfinite(masses), masses, -jnp.inf)


def _widths(states: Array) -> Array:
    return jnp.mean(jnp.abs(states - states[:, -1:]), axis=1)


def hopeful(log_masses: Array, rises: Array, doubt: Array | float) -> Array:
    """Which of these regions may come to matter beside the heaviest."""
    reach = log_masses + _PATIENCE * jnp.fmax(rises, 0)
    return reach >= jnp.max(log_masses) - _MARGIN - doubt


def log_spreads(sample: Sample, chain_weights: Array) -> Array:
    """The log of each coordinate's mean distance from its mean."""
    weights = flat(jnp.broadcast_to(chain_weights, sample.heights.shape))
    offsets = (
        flat(sample.particles.position) - sample.ends.position[:, jnp.argmax(chain_weights), None]
    )
    offsets = jnp.where(weights > 0, offsets, 0)
    return jnp.log(average(weights, jnp.abs(offsets - average(weights, offsets)[:, None])))


def unbounded(
    model: FlatModel, ends: Particles, weights: Array, reference: Reference, spreading: Array
) -> Array:
    """The coordinates with improper priors along which nothing holds the chains back.

    They run on until the numbers give out: a ridge grows too long for its width, or a value nears
    overflow. `spreading` are those that were still at it when finding ran out of stages.
    """
    sites = model.layout.real_coordinates
    improper = np.array([not site.proper for site in sites])
    if not improper.any():
        return jnp.asarray(improper)
    main = reference.component(jnp.argmax(reference.log_weights))
    lengths = jnp.linalg.norm(main.factor, axis=1) * jnp.linalg.norm(main.inverse, axis=0)
    if main.factor.shape[1] == 1:
        lengths = jnp.ones_like(lengths)
    limit = _THINNEST_RIDGE / jnp.finfo(lengths.dtype).eps
    endless = jnp.any(improper & (lengths > limit)) & (lengths > limit / 100)

    def extreme(values: Array) -> Array:
        logs = jnp.log(jnp.abs(values.reshape(-1, weights.size))).clip(-1e3, 1e3)
        logs = jnp.where(weights > 0, logs, 0)
        centre = average(weights, logs)
        spread = average(weights, jnp.abs(logs - centre[:, None]))
        # Chains heap up against overflow, but spread over many powers of ten toward zero.
        loose = spread > jnp.where(centre > 0, 0.3, 2.0)
        return jnp.any(loose & (jnp.abs(centre) > np.log(_EXTREME) * lengths.dtype.itemsize / 4))

    values = model.on_one_device().map(lambda own, x: own.latent(x)[0], ends.point)
    found = dict(zip(model.layout.names, map(extreme, jax.tree.leaves(values)), strict=True))
    runaway = [jnp.full(site.size, found[site.name]) for site in model.layout.sites]
    return improper & (endless | jnp.concatenate(runaway) | spreading)
