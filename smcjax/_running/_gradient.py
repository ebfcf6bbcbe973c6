"""The gradient of a run's log evidence, from its last particles."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import Derivative, Varied, chunked_map, compiled, held_fixed, with_derivative
from .._core import Point, Population
from .._models import FlatModel
from .._results import Result
from .._sampler import Plan
from ..estimators import score
from ..paths import Path

_ESTIMATED = Derivative(
    refusal="log_evidence cannot be differentiated through an estimated likelihood, whose noise "
    "particles do not keep. Only a prior's parameters can be, if they leave its support alone."
)


def with_gradient(plan: Plan, result: Result) -> Result:
    """The result of a run of `held_fixed(plan)`, as a function of the plan.

    The evidence depends on the model and the last target, and not on how the run got there.
    """
    known = Derivative(("log_evidence", "smc_log_evidence"), _scored)
    inputs = held_fixed(result), plan.model, plan.path
    return with_derivative(lambda result, *_: result, inputs, known)


def _scored(inputs: Varied) -> tuple[Result, list[Array]]:
    gradients, edge = _mean_score(inputs)
    score.check_edges(edge, "log_evidence")
    return inputs.tree[0], gradients


@compiled()
def _mean_score(inputs: Varied) -> tuple[list[Array], Array]:
    result, model, _ = inputs.tree
    final = result._final
    # A particle of no weight may have no gradient either, and NaN would survive the product.
    heaviest = final.particles.take(jnp.argmax(result.weights)[None])
    particles = final.particles.where(result.weights > 0, heaviest)

    def mean(values: score.Values) -> Array:
        _, own, path = inputs.at(values)
        each = own.map(jax.checkpoint(_log_density), particles.point, path)
        return jnp.sum(result.weights * each)

    def crosses(pair: tuple[Point, Point]) -> Array:
        def log_density(values: score.Values, point: Point) -> Array:
            _, own, path = inputs.at(values)
            return _log_density(own, path, point)

        return score.crosses_moving_edge(log_density, inputs.values, *pair)

    population = Population(particles, final.log_weights, final.num_chains, model.shards)
    some = jax.tree.map(lambda x: population.thin(x, score.NUM_SEGMENTS), particles.point)
    others = jax.tree.map(lambda x: jnp.roll(x, x.shape[-1] // 2 + 1, axis=-1), some)
    edge = chunked_map(crosses, (some, others), max(model.chunk_size // 4, 1)).any()
    finite = jnp.isfinite(result.log_evidence)
    gradients = score.gradient_of(mean, inputs.values)
    return score.unless(edge | ~finite, gradients), edge & finite


def _log_density(model: FlatModel, path: Path, point: Point) -> Array:
    joint: Any = model.joint
    free = model.layout.unflatten(point)
    if not model.estimated:
        return path.last_log_density(joint, free)
    value, log_prior = joint.with_log_prior(free)
    estimator = replace(joint, prior=None), value
    return log_prior + with_derivative(lambda *_: jnp.zeros(()), estimator, _ESTIMATED)
