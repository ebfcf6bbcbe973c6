"""A second estimate of the evidence, by bridge sampling from a density fitted to the posterior.

Meng and Wong's best c is Z times the ratio of the two sample sizes, and the SMC estimate of Z is
close enough for that.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import at, computed_once, default_chunk_size, keys_at, pytree, softmax, top_k, xp
from .._core import Population, at_heaviest, effective_sample_size, log_importance, weighted_mean
from .._models import Counts, FlatModel, Layout
from ..densities import Density
from ..kernels import Stage
from ..paths import Target
from ._bridge import BridgeDraws, above_caps, batch_size
from ._errors import Errors

_DRAWS_PER_CHAIN = 4  # what a chain is taken to be worth, at most, in choosing c
_RESOLUTION = 4.0  # a region that should hold this many particles could escape them all
_DRAWS_PER_EVALUATION = 2  # the budget, relative to the run before it
_MAX_DRAWS = 2**20  # or four for each particle, if that is more
_MIN_BATCHES, _SMALLEST_BATCH = 32, 32
_TAIL_SAMPLE_BATCHES = 128
_TAIL_SIZE = 200
_FINITE_VARIANCE_K = 0.5
_MAX_PARETO_K = 0.7
_MIN_OVERLAP = 0.5
_MAX_DISAGREEMENT = 5.0  # in standard errors
_GRID_SIZE = 40


@pytree
class Refinement:
    """The refined estimate of the evidence, whether or not it is the one reported.

    Attributes:
        log_evidence: log Z by bridge sampling.
        log_evidence_se: Its standard error.
        pareto_k: The tail shape of the raw importance weights. Above 0.7 they are heavy.
        overlap: The share of the posterior that the fitted density covers.
        num_evaluations: The number of likelihood evaluations that it took.
    """

    log_evidence: Array
    log_evidence_se: Array
    pareto_k: Array
    overlap: Array
    num_evaluations: Array


def verdict(refinement: Refinement, log_evidence: Array, se: Array) -> tuple[Array, Array]:
    """Whether a refinement should replace the SMC estimate, and whether it contradicts it."""
    gap, own_se = jnp.abs(refinement.log_evidence - log_evidence), refinement.log_evidence_se
    # Heavy tails do no harm if they are cut off over only a minor part of the posterior.
    reliable = (refinement.pareto_k <= _MAX_PARETO_K) | (refinement.overlap >= _MIN_OVERLAP)
    reliable &= jnp.isfinite(gap + own_se)
    agrees = gap <= _MAX_DISAGREEMENT * jnp.hypot(own_se, se)
    return reliable & agrees & (own_se < se), reliable & ~agrees


def can_refine(num_particles: int, layout: Layout) -> bool:
    """Whether the parameters are real, and the particles enough to fit a density and check it."""
    return not layout.discrete_sites and num_particles >= max(100, 4 * layout.dimension)


def refine(
    key: Array,
    model: FlatModel,
    target: Target,
    density: Density,
    population: Population,
    errors: Errors,
    log_evidence: Array,
    evaluations: Array,
) -> tuple[Refinement, Counts]:
    """Refine the `log_evidence` that a run reached in so many `evaluations`: 0 to do nothing.

    The density was fitted before the last move. It flatters the particles that it was fitted to,
    so only the later half of each chain is used.
    """
    shards = population.shards
    skipped = population.chain_length // 2 * population.num_chains // shards.count  # in each block
    particles, weights = shards.map(
        lambda own: jax.tree.map(lambda x: x[..., skipped:], own),
        (population.particles, population.weights),
    )
    weights *= population.size / weights.size
    size = effective_sample_size(weights)
    budget = jnp.minimum(_DRAWS_PER_EVALUATION * evaluations, max(_MAX_DRAWS, 4 * population.size))
    cap = jnp.maximum(budget / jnp.minimum(size, _DRAWS_PER_CHAIN * population.num_chains), 1)

    log_density = shards.chunked_map(
        lambda density, x: density.log_prob(x[:, None])[0],
        particles.position,
        density,
        chunk_size=default_chunk_size(),
    )
    log_prior = particles.log_prior
    terms = jnp.stack([log_prior, target.log_density(particles) - log_prior, -log_density])
    missed = above_caps(jnp.sum(terms, axis=0) - log_evidence, jnp.log(cap))[0]
    moments = jnp.stack([missed, missed**2, jnp.sum(jnp.abs(terms), axis=0)])
    gap, gap_square, magnitude = weighted_mean(weights, moments)
    overlap, restore = 1 - gap, functools.partial(jnp.pad, pad_width=(skipped, 0))
    # Chains tend to stick just where the density fails, and one run seldom shows it. So the error
    # is at least what it would be if each chain were a single draw.
    overlap_se = jnp.maximum(
        errors.mean_se(*(shards.map(restore, x) for x in (weights, missed))),
        jnp.sqrt(jnp.maximum(gap_square - gap**2, 0) / population.num_chains),
    )
    floor = jnp.hypot(_RESOLUTION / size, jnp.finfo(weights.dtype).eps * magnitude)

    plain = Stage(model.without_gradient(), target)
    scales = log_evidence, jnp.log(cap), budget, floor / 2
    draws, (log_weights, cost) = _draw(key, plain, density, population, scales)
    shape = pareto_k(log_weights.ravel(), _TAIL_SIZE)
    # Heavy tails mean that the posterior goes on past the draws, perhaps where no chain has been.
    unseen = jnp.clip((shape - _FINITE_VARIANCE_K) / (_MAX_PARETO_K - _FINITE_VARIANCE_K), 0, 1)
    parts = draws.relative_se[0], overlap_se / overlap, floor, unseen / population.num_chains
    refined = log_evidence + jnp.log(cap * draws.mean[0] / overlap)
    error = jnp.linalg.norm(jnp.stack(parts))
    refinement = Refinement(refined, error, shape, overlap, cost.evaluations)
    return refinement, cost


def _draw(
    key: Array, stage: Stage, density: Density, population: Population, scales: tuple[Array, ...]
) -> tuple[BridgeDraws, tuple[Array, Counts]]:
    """Until the budget is spent or the goal is met. Also the latest log w / Z, and the cost."""
    model, target, (log_evidence, log_cap, budget, goal) = stage.model, stage.target, scales
    size = max(batch_size(population.size), _SMALLEST_BATCH)
    size = size + -size % population.shards.count
    particles = replace(population.particles, memory=None)
    typical = jax.tree.map(lambda x: at_heaviest(population.log_weights, x), particles)

    def weigh(
        batch: Array, uniforms: Array, own: tuple[Array, Counts]
    ) -> tuple[Array, tuple[Array, Counts]]:
        position = density.draw(uniforms)
        drawn, cost = model.evaluate(position, typical, keys_at(key, batch))
        log_weights = log_importance(
            target.log_density(drawn) - log_evidence, density.log_prob(position)
        )
        return log_weights, (
            at(own[0])[batch % _TAIL_SAMPLE_BATCHES].set(log_weights),
            own[1] + cost,
        )

    none = jnp.full((_TAIL_SAMPLE_BATCHES, size), -jnp.inf, float), Counts.zero()
    setting = (density.noise_size, size), log_cap[None], (budget, goal), _MIN_BATCHES
    return BridgeDraws.none(1).extended(key, weigh, none, *setting)


def pareto_k(log_weights: Array, tail_size: int) -> Array:
    """The shape of a generalised Pareto law fitted to the largest weights.

    Weights have 1 / k finite moments. The fit is Zhang and Stephens' posterior mean over a grid.
    It is -inf if the largest weights are all equal, and inf if one dwarfs the rest.
    """
    # XLA would merge the slices below into this selection, and then sort every weight.
    top = computed_once(top_k(log_weights, tail_size + 1)[0])
    excess = xp.exp(top[:-1] - top[0]) - xp.exp(top[-1] - top[0])
    quartile = xp.maximum(excess[3 * tail_size // 4], 1e-30)
    spacing = 1 - xp.sqrt(_GRID_SIZE / (xp.arange(_GRID_SIZE) + 0.5))
    rates = 1 / excess[0] + spacing / (3 * quartile)
    shapes = xp.mean(xp.log1p(-rates[:, None] * excess), axis=1)
    profile = tail_size * (xp.log(-rates / shapes) - shapes - 1)
    rate = xp.sum(softmax(xp.where(xp.isnan(profile), -xp.inf, profile)) * rates)
    shape = xp.nan_to_num(xp.mean(xp.log1p(-rate * excess)), nan=xp.inf, posinf=xp.inf)
    return xp.where(excess[0] == 0, -xp.inf, shape)
