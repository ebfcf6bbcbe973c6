"""Choose how the programs of an eager run are compiled, so that its first answer comes soon."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from jax import Array

from ..backend import on_cpu, one_blas_thread
from ..moves import gains_from_groups
from ..programs import Compiled, compiling_ahead, is_placed, plain_options
from ..sampler import Plan

_STAGES = 10  # in a usual run
_SMALL_RUN = 2**15  # particles; compiling side by side takes 400 MB, which a larger run may lack
_FEW_NUMBERS = 2**24  # in all the positions; a stage in pieces holds further copies of them


def with_threads(plan: Plan) -> Plan:
    """The plan, with its chains in groups if they gain from that."""
    gains = gains_from_groups(plan.move, plan.kernel, plan.model, plan.num_chains, plan.shards)
    if not gains or not _can_be_cut(plan):
        return plan
    return replace(plan, model=replace(plan.model, in_threads=True))


def _can_be_cut(plan: Plan) -> bool:
    return on_cpu() and plan.num_particles * plan.model.dimension <= _FEW_NUMBERS


@contextlib.contextmanager
def eager_programs(
    plan: Plan, key: Array, first: Compiled, stage: Compiled, brief: Sequence[Compiled], ahead: bool
) -> Iterator[list[Any]]:
    """Each function's program. The first makes a state, and the others take one."""
    small = plan.num_particles <= _SMALL_RUN and plan.shards.mesh is None
    wishes = (x.compiler_options(plan) for x in plan.algorithm.wrappers if small)
    options = next((x for x in wishes if x is not None), None)
    cut = (options is not None or plan.model.in_threads) and _can_be_cut(plan)
    cut = cut and not is_placed((plan, key))
    least = () if options is None else plain_options(level=0)
    programs = [
        x.in_pieces(plan, key, options=options or (), num_calls=count)
        if cut
        else x.suited_to(plan, key, options=options or ())
        for x, count in ((first, 1), (stage, _STAGES))
    ]
    programs += [x.suited_to(plan, key, options=least) for x in brief]
    with contextlib.ExitStack() as stack:
        if cut and not plan.model.joint.on_host:  # a likelihood there may want the threads
            stack.enter_context(one_blas_thread())
        if small and ahead:
            programs = stack.enter_context(compiling_ahead(programs[0], programs[1:], plan, key))
        yield programs
