"""Population Monte Carlo: each stage draws near the last one's particles until it hits."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._backend import (
    UNSHARDED,
    chunked_map,
    normal_quantile,
    product,
    pytree,
    random_uniforms,
    select,
    static,
    when,
)
from .._core import (
    Point,
    Population,
    Status,
    accurate_mean,
    cumulate,
    deviations,
    search_cdf,
    weighted_mean,
)
from .._models import Layout
from .._sampler import Plan, State, Wrapper, restarted
from ..densities import Preconditioner
from ..kernels import integer_limits
from ..paths import Advance, PathWrapper, Target
from ._pool import Trials
from ._simulation import SimulatedModel
from ._tolerances import Tolerance, Tolerances, from_prior, reject

_PAIRS_AT_ONCE = 2**18
_MIN_INTEGER_SCALE = 0.5  # so that an integer on which all agree can still change


@pytree
class PopulationMonteCarlo(Tolerances):
    """Algorithm 3 of Lee. With one tolerance it is rejection ABC."""

    def needs_move(self, *reweighted: Any) -> bool:
        return False

    def advance(
        self,
        key: Array,
        target: Tolerance,
        population: Population,
        model: Any,
        goal: Array | None = None,
    ) -> Advance:
        following, stalled = self.choose(target, population, model)
        old, first = population.particles, target.stage == 0
        missed = ~stalled & (~first | (old.log_likelihood < following.level))
        source, mixture = Partial(from_prior), None
        if self.schedule is None or self.schedule.size > 1:
            # Every new particle is weighed against every old one, so each device needs them all.
            whole = replace(model.shards.whole(population), shards=UNSHARDED)
            mixture = KernelMixture.around(whole, model.layout)
            source = Partial(_from_mixture, mixture, first)

        new, log_rate, variance, counts = reject(
            key, source, old, missed, model, following.level, tried=first
        )
        log_weights = jnp.zeros_like(new.log_prior)
        if mixture is not None:

            def weigh(_: Array) -> Array:
                return new.log_prior - model.shards.map(KernelMixture.log_prob, new.point, mixture)

            log_weights = when(~(first | stalled | counts.cut_short), weigh, log_weights)
        faults = [(stalled, Status.STALLED)]
        return Advance(following, new, log_weights + log_rate, counts, faults, variance)


@pytree
class Redrawing(Wrapper):
    """Each stage is a new importance sample, which inherits no weight, evidence or error."""

    def step(self, plan: Plan, state: State) -> State:
        fresh = restarted(plan, state, state.population.particles)
        return self.inner.step(replace(plan, path=_Around(plan.path, state.population)), fresh)


@pytree
class _Around(PathWrapper):
    weighted: Population

    def advance(
        self,
        key: Array,
        target: Target,
        population: Population,
        model: Any,
        goal: Array | None = None,
    ) -> Advance:
        return self.inner.advance(key, target, self.weighted, model, goal)


@pytree
class KernelMixture:
    """A component at each weighted particle, with twice their covariance (Beaumont et al.).

    Components are Gaussian in the unconstrained space, and two-sided geometric for integers.
    """

    centres: Point
    log_weights: Array
    cdf: Array
    mean: Array
    spread: Preconditioner
    integer_scales: Array | None  # b, where the chance of a jump k is proportional to exp(-|k| / b)
    layout: Layout = static()

    @classmethod
    def around(cls, population: Population, layout: Layout) -> Self:
        """Fit a population."""
        centres, weights = population.particles.point, population.weights
        kind = "auto" if population.size > layout.dimension else "diagonal"
        spread = Preconditioner.identity(kind, layout.dimension, population.size)
        if layout.dimension:
            # A second fit corrects the first, which cannot resolve a correlation very near 1.
            spread = jax.lax.fori_loop(0, 2, lambda _, old: old.refit(population), spread)
        scales = None
        if centres.discrete is not None:
            squares = deviations(weights, centres.discrete.astype(float)) ** 2
            scales = jnp.maximum(jnp.sqrt(weighted_mean(weights, squares)), _MIN_INTEGER_SCALE)
        mean, doubled = accurate_mean(weights, centres.position), 2**0.5 * spread.factor
        sums = cumulate(weights)
        return cls(centres, jnp.log(weights), sums, mean, Preconditioner(doubled), scales, layout)

    def draw(self, key: Array, count: int) -> tuple[Point, Array]:
        """Points, and whether their types can hold their integers."""
        dimension, size = self.layout.dimension, self.layout.size
        uniforms = random_uniforms(key, (1 + 2 * size - dimension, count))
        chosen = search_cdf(self.cdf, uniforms[-1])
        position, values = jax.tree.map(lambda x: x[:, chosen], self.centres)
        position += self.spread.colour(normal_quantile(uniforms[:dimension]))
        if values is None or self.integer_scales is None:
            return Point(position), jnp.ones(count, bool)
        logs = jnp.log(uniforms[dimension:-1]).reshape(2, -1, count)
        up, down = (-self.integer_scales[:, None] * logs).astype(int)
        moved, (lowest, highest) = values + up - down, integer_limits(self.layout)[..., None]
        fits = jnp.all((lowest <= moved) & (moved <= highest), axis=0)
        return Point(position, moved.astype(values.dtype)), fits

    def log_prob(self, points: Point) -> Array:
        """The log density at each point, from a bounded number of pairs at a time."""
        centres, white = (
            self.spread.whiten(x.position - self.mean[:, None]) for x in (self.centres, points)
        )
        offsets = self.log_weights - jnp.sum(centres**2, axis=0) / 2
        constant = -self.spread.log_determinant() - len(white) * jnp.log(2 * jnp.pi) / 2
        if self.integer_scales is not None:
            constant += jnp.sum(jnp.log(jnp.tanh(0.5 / self.integer_scales)))

        def at(point: Point) -> Array:
            terms = offsets + product(point.position, centres)
            if point.discrete is not None and self.integer_scales is not None:
                assert self.centres.discrete is not None
                jumps = jnp.abs(point.discrete.astype(int)[:, None] - self.centres.discrete)
                terms -= jnp.sum(jumps / self.integer_scales[:, None], axis=0)
            return jax.nn.logsumexp(terms) - jnp.sum(point.position**2) / 2

        rows = max(1, _PAIRS_AT_ONCE // offsets.size)
        return constant + chunked_map(at, Point(white, points.discrete), rows)


def _from_mixture(
    mixture: KernelMixture, first: Array, model: SimulatedModel, *inputs: Array
) -> Trials:
    """Trials near the last particles, or in the first stage, from the prior."""

    def near(key: Array, tasks: Array, indices: Array) -> Trials:
        points, allowed = mixture.draw(key, tasks.size)
        allowed &= model.unsimulated(points).log_prior > -jnp.inf
        safe = jax.tree.map(lambda x: x[:, jnp.argmax(mixture.log_weights), None], mixture.centres)
        return Trials(select(allowed, points, safe), allowed, points)

    def far(key: Array, tasks: Array, indices: Array) -> Trials:
        return from_prior(model, key, tasks, indices)._replace(allowed=jnp.ones(tasks.size, bool))

    return jax.lax.cond(first, far, near, *inputs)
