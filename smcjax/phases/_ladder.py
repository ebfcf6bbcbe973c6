"""How much effort the default begins with. It goes by the model's shapes, and never by a clock."""

import math
from typing import Any, NamedTuple

from .._backend import on_cpu, on_mesh
from .._models import FlatModel, dependent_sites, evaluation_seconds
from .._reference import MAX_DENSE_DIMENSION

USUAL_CHAINS, WIDE_CHAINS, FEW_CHAINS = 128, 1024, 32  # the second, or more, on each accelerator
WIDE_CHAIN_LENGTH = 32
_MOST_WIDENINGS, _MOST_ELEMENTS = 3, 2**26  # doublings of the chains, and particles x dimension
_HIDDEN_SECONDS = 0.1  # of a CPU's work, which a GPU does in about the time to launch a step
_MAX_HOST_DIMENSION, _MAX_COSTLY_DIMENSION = 100, 12  # for importance sampling
# Seconds for a leapfrog step of one chain. Below the first, a batch's fixed costs outweigh them.
_COSTLY, _VERY_COSTLY = 25e-6, 100e-6
_PER_DIMENSION, _PER_ENTRY = 30e-9, 0.08e-9  # of the sampler's own, the second of a dense metric
_FINEST_SE = 0.01  # below which a bridge costs less than importance sampling


class Rung(NamedTuple):
    """What a run begins with. A check that fails lengthens its chains."""

    by_importance: bool  # whether independent draws come first, and chains only if those fail
    num_chains: int


def first_rung(
    model: FlatModel,
    target_se: float | None,
    is_sized: bool,
    has_phases: bool,
    stored: dict[str, Any],
) -> Rung:
    """The lowest that suits a model, or the top one if the user has sized the run or named phases.

    The `stored` options of a checkpoint keep the rung that another device or release chose.
    """
    with on_mesh(model.shards.mesh):
        accelerated = not on_cpu()
    drawable = model.shards.mesh is None and not model.layout.discrete_sites and not has_phases
    drawable = drawable and all(x.proper for x in model.layout.sites)
    if model.joint.on_host:
        return Rung(drawable and model.dimension <= _MAX_HOST_DIMENSION, USUAL_CHAINS)
    if is_sized:
        return Rung(False, USUAL_CHAINS)
    if "phases" in stored:
        count = stored["num_chains"]
        few, each = count < USUAL_CHAINS and not has_phases, count // model.shards.count
        count = each if each >= WIDE_CHAINS else FEW_CHAINS if few else USUAL_CHAINS
        return Rung(drawable and "importance" in stored, count)
    if accelerated or has_phases or model.layout.discrete_sites or step_seconds(model) < _COSTLY:
        return Rung(False, _wide_chains(model) if accelerated else USUAL_CHAINS)
    simple = model.dimension <= _MAX_COSTLY_DIMENSION and not dependent_sites(model.joint)
    rough = (target_se or math.inf) >= _FINEST_SE
    return Rung(drawable and simple and rough and step_seconds(model) >= _VERY_COSTLY, FEW_CHAINS)


def _wide_chains(model: FlatModel) -> int:
    """As many as add little to a step's time, if they fit."""
    fitting = _MOST_ELEMENTS / (WIDE_CHAIN_LENGTH * max(model.dimension, 1))
    if fitting < WIDE_CHAINS:
        return USUAL_CHAINS
    most = min(fitting, _HIDDEN_SECONDS / step_seconds(model), WIDE_CHAINS << _MOST_WIDENINGS)
    return max(WIDE_CHAINS, 2 ** int(math.log2(most)))


def step_seconds(model: FlatModel) -> float:
    """About what a leapfrog step of one chain takes on one core."""
    size = model.dimension
    own = _PER_DIMENSION * size + _PER_ENTRY * size**2 * (size <= MAX_DENSE_DIMENSION)
    return evaluation_seconds(model.joint) + own
