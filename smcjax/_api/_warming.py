"""Take from a finished run what a warm start needs of it."""

from dataclasses import replace
from typing import cast

import jax
import numpy as np

from .._backend import is_traced, leaf_names, to_numpy
from .._core import Status
from .._models import Explicit, FlatModel, Joint, model_of, on_pool_of
from .._results import Result
from .._sampler import Parts
from ..phases import Previous, with_warm_start


def warm_parts(parts: Parts, result: Result) -> Parts:
    """The default's parts, beginning from this run."""
    result._check_single("start")
    final, order = result._final, result._final.chain_order
    if not is_traced(result.status) and not result._has_posterior:
        raise ValueError(f"The run given as start has no posterior: {result.message}")
    values = dict(zip(leaf_names(result.particles), jax.tree.leaves(result.particles), strict=True))
    evidence = result.log_evidence, result.log_evidence_se
    own = Previous(
        values, final.particles.position, final.particles.log_prior, result.weights, *evidence, None
    )
    own = jax.tree.map(lambda x: x if is_traced(x) else to_numpy(x), own)
    own = replace(
        own,
        values={name: x[order] for name, x in own.values.items()},
        position=own.position[:, order],
        heights=own.heights[order],
        weights=own.weights[order],
        joint=_old_joint(result, parts.model, parts.num_particles),
    )
    own.check_suits(parts.model)
    return with_warm_start(parts, own)


def _old_joint(result: Result, model: FlatModel, num_particles: int) -> Joint | None:
    """The run's model, if it is known, has the same parameters, and was searched by the default."""
    if (old := result._kept.model) is None or result._suspects is None:
        return None
    if int(result.status) != Status.SUCCESS or int(result.flags):
        return None
    if result._is_reweighted:  # a second time, the errors would add up
        return None
    layout, real = model.layout, np.dtype(jax.numpy.result_type(float))
    alike = (result._layout.structure, result._layout.sites) == (layout.structure, layout.sites)
    alike &= result.log_evidence.dtype == result.weights.dtype == real
    alike &= result.weights.size >= num_particles and old._joint.on_host == model.joint.on_host
    if not alike or layout.discrete_sites or model.shards.mesh:
        return None
    if not isinstance(model.joint, Explicit) or not model.joint.on_host:
        return old._joint
    function = on_pool_of(cast(Explicit, old._joint).function, model.joint.function)
    return model_of(replace(old._source, function=function))._joint  # its own pool may be closed
