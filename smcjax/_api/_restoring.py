"""Put the result of a run on a reduced or folded model in the terms of the whole model."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import compiled, leaf_names
from .._core import Flag, Particles, Point
from .._models import FlatModel, Folded, whole_of
from .._results import Result
from .._sampler import Plan


def whole_plan(plan: Plan) -> Plan:
    """The plan with the model that its restored result belongs to."""
    return replace(plan, model=_whole(plan.model))


def restored(model: FlatModel, result: Result) -> Result:
    """Files, pools, exports and later runs then need not know what was sampled."""
    if (whole := _whole(model)) is model:
        return result
    layout, suspects, final = whole.layout, result._suspects, result._final
    named = dict(zip(leaf_names(result.particles), jax.tree.leaves(result.particles), strict=True))
    is_folded = isinstance(model.joint, Folded)
    values = [named[site.name] for site in (layout.sites if is_folded else layout.discrete_sites)]
    sampled = None if is_folded else final.particles
    inputs = values, sampled, result.flags, result._other_evaluations
    particles, count, flags, spent = _completed(whole, *inputs)
    return replace(
        result,
        flags=flags,
        _final=replace(final, particles=particles, num_observations=count),
        _suspects=suspects if layout.dimension or suspects is None else suspects[:0],
        _layout=layout,
        _other_evaluations=spent,
    )


def _whole(model: FlatModel) -> FlatModel:
    whole = whole_of(model.joint)
    return model if whole is model.joint else FlatModel.of(whole, model.chunk_size, model.shards)


@compiled()
def _completed(
    whole: FlatModel, values: list[Array], sampled: Particles | None, flags: Array, spent: Array
) -> tuple[Particles, Array, Array, Array]:
    """From the run's particles and the integer sites, or else from all sites as users see them."""
    layout, columns = whole.layout, [jnp.moveaxis(x, 0, -1) for x in values]
    if sampled is None:
        points = whole.map(FlatModel.locate, jax.tree.unflatten(layout.structure, columns))
    else:
        rows = [x.reshape(-1, x.shape[-1]).astype(layout.integer_type) for x in columns]
        points = Point(sampled.position[: layout.dimension], jnp.vstack(rows))
    if sampled is not None and whole.joint.on_host:  # which sums nothing out, and is dear to call
        spare = jax.scipy.stats.norm.logpdf(sampled.position[layout.dimension :])
        heights = sampled.log_prior - jnp.sum(spare, axis=0)
    else:
        found = whole.evaluate(points)[0]
        heights = found.log_prior + found.log_likelihood
        spent = spent.at[0].add(heights.size)
    particles = Particles(
        points.position, heights, jnp.zeros_like(heights), discrete=points.discrete
    )
    # With every parameter summed out, the likelihood that is left is rightly a constant.
    flags = flags if layout.dimension else flags & ~Flag.FLAT_LIKELIHOOD.value
    return particles, jnp.int32(layout.num_observations or 0), flags, spent
