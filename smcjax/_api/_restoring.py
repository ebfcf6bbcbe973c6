"""Put the result of a run on a reduced model in the terms of the whole model."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, compiled, leaf_names
from .._core import Flag, Particles, Point
from .._models import FlatModel, Reduced
from .._results import Result
from .._sampler import Plan


def whole_plan(plan: Plan) -> Plan:
    """The plan with the model that its restored result belongs to."""
    return replace(plan, model=_whole(plan.model))


def restored(model: FlatModel, result: Result) -> Result:
    """Files, pools, exports and later runs then need not know what was summed out."""
    if not isinstance(model.joint, Reduced):
        return result
    whole, final = _whole(model), result._final
    layout, suspects = whole.layout, result._suspects
    named = dict(zip(leaf_names(result.particles), jax.tree.leaves(result.particles), strict=True))
    integers = [named[site.name] for site in layout.discrete_sites]
    particles, count, flags = _completed(whole, final.particles.position, integers, result.flags)
    return replace(
        result,
        flags=flags,
        _final=replace(final, particles=particles, num_observations=count),
        _suspects=suspects if layout.dimension or suspects is None else suspects[:0],
        _layout=layout,
    )


def _whole(model: FlatModel) -> FlatModel:
    if not isinstance(model.joint, Reduced):
        return model
    return FlatModel.of(model.joint.whole, model.chunk_size, model.shards)


@compiled()
def _completed(
    whole: FlatModel, position: Array, integers: list[PyTree], flags: Array
) -> tuple[Particles, Array, Array]:
    layout = whole.layout
    rows = [x.reshape(len(x), -1).T.astype(layout.integer_type) for x in integers]
    points = Point(position[: layout.dimension], jnp.vstack(rows))
    found = whole.evaluate(points)[0]
    heights = found.log_prior + found.log_likelihood
    particles = Particles(points.position, heights, jnp.zeros_like(heights), discrete=points.discrete)
    # With every parameter summed out, the likelihood that is left is rightly a constant.
    flags = flags if layout.dimension else flags & ~Flag.FLAT_LIKELIHOOD.value
    return particles, jnp.int32(layout.num_observations or 0), flags
