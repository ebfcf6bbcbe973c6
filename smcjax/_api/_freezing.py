"""Fix a run's schedule and tuning, so that nothing depends on the particles but their weights.

A result keeps its schedule and its key, but not its tuning, which can take d^2 numbers a stage.
Freezing makes a pilot run along that schedule, and records the tuning then (Dai et al. S3).
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .._backend import Compiled, check, compiled, held_fixed, is_traced
from .._core import Status, subdivide
from .._models import layout_of, whole_of
from .._results import Result, SamplingError
from .._running import HostOptions, drive, last_state, read_result
from .._sampler import (
    Continuing,
    FoundStart,
    Frozen,
    FrozenRecycle,
    Plan,
    Recycle,
    Scheduled,
    Start,
    State,
    Tunings,
)
from ..estimators import recycling
from ..paths import Growing, Path
from ..phases import Rounds, Trimmed
from ._options import Named, algorithm_for, estimator_for, recorders_for, single_pass

_MIN_CAPACITY = 16  # stages


def freeze(plan: Plan, result: Result, num_particles: int | None, num_stages: int | None) -> Plan:
    """The plan of `Sampler.frozen`."""
    _check_source(plan, result)
    own, (plan, result) = plan, held_fixed((plan, result))  # only frozen runs are differentiated
    if rounds := plan.wrapper(Rounds):
        plan, result = _last_pass(plan, rounds, result)
    num_stages = None if num_stages is None else check.count("num_stages", num_stages)
    capacity = _capacity(plan.path, result, num_stages)
    recorders = recorders_for(plan.path, plan.model.layout)
    plan = replace(plan, recorders=recorders, max_stages=capacity, max_evaluations=None)
    final = plan if num_particles is None else _resized(plan, num_particles)
    schedule = _schedule(plan.path, result, num_stages, capacity=capacity)
    recycle = plan.wrapper(Recycle)
    scheduled = Scheduled(
        algorithm_for(plan.kernel, recycle=recycling() if recycle else None), *schedule
    )
    pilot = replace(_as_large_as(result, plan), algorithm=Tunings(scheduled), recorders=())
    state = _pilot_run(pilot, result._provenance.key)
    valid = state.status == Status.SUCCESS.value
    if not is_traced(valid) and not valid:
        raise SamplingError(read_result(pilot, state))
    if recycle:
        growth = final.num_particles / plan.num_particles * _refinement(result, num_stages)
        request = recycle.request.scaled(growth, final.num_particles)
        inner = FrozenRecycle.after(state, algorithm_for(plan.kernel), request)
        scheduled = replace(scheduled, inner=inner)
    tunings, steps = state.extras[Tunings.name], state.history.num_steps
    algorithm = Frozen(replace(scheduled, valid=valid), tunings, steps, state.key)
    start = Start() if state.origin.start is None else FoundStart(state.origin.start)
    # A batch of runs then calls the model as one population, so `chunk_size` bounds all of it.
    model = replace(plan.model, joint=own.model.joint, many_runs=True)
    path = plan.path if rounds else own.path
    return replace(final, model=model, path=path, start=start, algorithm=algorithm)


_pilot_run = Compiled(last_state)


def _last_pass(plan: Plan, rounds: Rounds, result: Result) -> tuple[Plan, Result]:
    """Repeat a run of the default, and plan plain tempering from the reference that it ends with.

    The result comes back with the schedule of that last pass.
    """
    size = trimmed.size if (trimmed := plan.wrapper(Trimmed)) else plan.num_particles
    plan = replace(plan, algorithm=rounds.repeating(plan), max_evaluations=math.inf)
    state = drive(plan, result._provenance.key, HostOptions(progress=False), _as_it_is)
    arrived = state.extras["phases"].answer.exists
    if not is_traced(arrived) and not arrived:
        raise SamplingError(read_result(plan, state))
    start = FoundStart(state.target.reference.as_start())
    parts = single_pass(plan.model, size, Named(start=start), refine=False)
    estimator = estimator_for(parts.kernel, False, None) if trimmed else plan.estimator
    plain = Plan(**vars(parts), estimator=estimator, max_stages=plan.max_stages)

    temperatures, stages = state.history.temperature, jnp.arange(plan.max_stages)
    ends = jnp.roll(temperatures, -1 - jnp.max(stages, where=temperatures == 0, initial=-1))
    last = jnp.argmax(~(ends < 1)).astype(jnp.int32)
    status = jnp.where(arrived, result.status, state.status)
    history = replace(state.history, _progress=ends.at[last].set(1))
    return plain, replace(result, status=status, num_stages=last + 1, history=history)


def _as_it_is(plan: Plan, state: State) -> State:
    return state


@compiled("capacity")
def _schedule(
    path: Path, result: Result, num_stages: int | None, capacity: int
) -> tuple[Array, ...]:
    """The fields of `Scheduled`."""
    ends, count = result.history._progress, jnp.maximum(result.num_stages, 1)
    if num_stages is None:
        return ends[jnp.minimum(jnp.arange(capacity), count - 1)], count, result.ok
    begins = path.resumes_at(jnp.append(path.start().progress, ends[:-1]))
    wanted = jnp.int32(num_stages)
    goals = subdivide(begins, ends, count, wanted, capacity)
    return goals, wanted, result.ok & (count <= wanted)


def _check_source(plan: Plan, result: Result) -> None:
    check.instance("result", result, Result, "sampler.run(key)")
    result._check_single("frozen")
    if plan.wrapper(Continuing) or result._provenance.continued:
        raise ValueError(
            "A run that went on from another inherits its adaptive evidence, so it cannot be "
            "frozen. Freeze a run that takes in all the data from the prior."
        )
    if result._layout.sites != (layout := layout_of(whole_of(plan.model.joint))).sites:
        raise ValueError(
            f"result has the parameters {result._layout.shapes}, but this sampler's model has "
            f"{layout.shapes}; freeze a run of the same model."
        )
    if result._provenance.path != plan.path.name:
        raise ValueError("result followed another kind of path; freeze a run of this sampler's.")
    if not is_traced(result.status) and not result.ok:
        raise ValueError(f"Only a finished run can be frozen. {result.message}")


def _capacity(path: Path, result: Result, num_stages: int | None) -> int:
    """Room for the stages, rounded up so that most runs of a model share one program."""
    count = None if is_traced(result.num_stages) else int(result.num_stages)
    if num_stages is not None:
        if isinstance(path, Growing):
            raise ValueError("A growing path takes one stage a component; leave out num_stages.")
        if num_stages < (count or 0):
            raise ValueError(
                f"num_stages={num_stages} is fewer than the run's {count}; a schedule can only be "
                "made finer."
            )
    if count := num_stages or count:
        return max(_MIN_CAPACITY, 1 << (count - 1).bit_length())
    return result.history.temperature.size


def _refinement(result: Result, num_stages: int | None) -> float:
    """By what factor the schedule has more stages than the run's, as far as that is known."""
    return num_stages / int(result.num_stages) if num_stages and not is_traced(result.status) else 1


def _resized(plan: Plan, num_particles: int) -> Plan:
    num_particles = check.count("num_particles", num_particles, minimum=2)
    chain_length = plan.kernel.chain_length(plan.model.layout)
    num_chains = plan.move.count_chains(num_particles, chain_length, plan.shards.count)
    return replace(plan, num_particles=num_particles, num_chains=num_chains)


def _as_large_as(result: Result, plan: Plan) -> Plan:
    """The plan with that run's population, or one near it if the run had another kind of move."""
    size, num_chains = result.weights.size, result._final.num_chains
    if plan.num_chains == plan.num_particles:
        num_chains = size
    elif num_chains == size:
        length = plan.num_particles // plan.num_chains
        num_chains = max(size // length, plan.num_chains)
        size = length * num_chains
    extra = -num_chains % plan.shards.count
    size, num_chains = size + extra * (size // num_chains), num_chains + extra
    return replace(plan, num_particles=size, num_chains=num_chains)
