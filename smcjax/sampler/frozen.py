"""Fix a run's schedule and tuning, so that nothing depends on the particles but their weights.

A result keeps its schedule and its key, but not its tuning, which can take d^2 numbers a stage.
Freezing rehearses the run along that schedule, and records the tuning then (Dai et al. S3).
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.checks import check_count, check_instance, is_traced
from smcjax.core.compiling import compiled
from smcjax.core.interpolation import subdivide
from smcjax.core.pytree import PyTree
from smcjax.core.status import Status
from smcjax.models.start import FoundStart
from smcjax.paths._growing import Growing
from smcjax.paths._protocol import Path
from smcjax.sampler import loop
from smcjax.sampler.closing import read_result
from smcjax.sampler.driver import Watch, drive
from smcjax.sampler.opening import first_state
from smcjax.sampler.options import single_pass
from smcjax.sampler.plan import Plan
from smcjax.sampler.reporting import SamplingError
from smcjax.sampler.result import Result
from smcjax.sampler.rounds import Rounds
from smcjax.sampler.script import Script
from smcjax.sampler.state import SMCState

_MIN_CAPACITY = 16  # stages


def freeze(plan: Plan, result: Result, num_particles: int | None, num_stages: int | None) -> Plan:
    """The plan of `Sampler.frozen`."""
    _check_source(plan, result)
    if isinstance(plan.course, Rounds):
        plan, result = _last_pass(plan, plan.course, result)
    num_stages = None if num_stages is None else check_count("num_stages", num_stages)
    capacity = _capacity(plan.path, result, num_stages)
    plan = dataclasses.replace(
        plan, refiner=None, recycling=None, max_stages=capacity, max_evaluations=None
    )
    final = plan if num_particles is None else _resized(plan, num_particles)
    script = _schedule(plan.path, result, num_stages, capacity=capacity)
    rehearsal = dataclasses.replace(_as_large_as(result, plan), script=script)
    script, state = _rehearse(rehearsal, result._source.key)
    if not is_traced(script.sound) and not script.sound:
        raise SamplingError(read_result(rehearsal, state))
    start = None if state._start is None else FoundStart(state._start)
    model = dataclasses.replace(plan.model, many_runs=True)
    return dataclasses.replace(final, model=model, script=script, start=start)


def _last_pass(plan: Plan, rounds: Rounds, result: Result) -> tuple[Plan, Result]:
    """Repeat a run of the default, and plan plain tempering from the reference that it ends with.

    The result comes back with the schedule of that last pass.
    """
    plan = dataclasses.replace(plan, course=rounds.repeating(plan), max_evaluations=math.inf)
    state = drive(plan, result._source.key, Watch(progress=False), _as_it_is)
    arrived = state._course.answer.exists
    if not is_traced(arrived) and not arrived:
        raise SamplingError(read_result(plan, state))
    start = FoundStart(state._target.reference.as_start())
    parts = single_pass(plan.model, plan.num_particles, start=start, refine=False)
    plain = Plan(**parts, estimator=plan.estimator, max_stages=plan.max_stages)

    temperatures, stages = state.history.temperature, jnp.arange(plan.max_stages)
    ends = jnp.roll(temperatures, -1 - jnp.max(stages, where=temperatures == 0, initial=-1))
    last = jnp.argmax(~(ends < 1)).astype(jnp.int32)
    return plain, dataclasses.replace(
        result,
        status=jnp.where(arrived, result.status, state.status),
        num_stages=last + 1,
        history=dataclasses.replace(state.history, _progress=ends.at[last].set(1)),
    )


@compiled()
def _as_it_is(plan: Plan, state: SMCState) -> SMCState:
    return state


@compiled("capacity")
def _schedule(path: Path, result: Result, num_stages: int | None, capacity: int) -> Script:
    ends, count = result.history._progress, jnp.maximum(result.num_stages, 1)
    if num_stages is None:
        return Script(ends[jnp.minimum(jnp.arange(capacity), count - 1)], count, result.ok)
    begins = path.resumes_at(jnp.append(path.start().progress, ends[:-1]))
    wanted = jnp.int32(num_stages)
    goals = subdivide(begins, ends, count, wanted, capacity)
    return Script(goals, wanted, result.ok & (count <= wanted))


@compiled()
def _rehearse(plan: Plan, key: Array) -> tuple[Script, SMCState]:
    """Follow the schedule with parts that adapt, and keep each stage's final tuning."""
    assert plan.script is not None

    def stage(carry: tuple[SMCState, PyTree]) -> tuple[SMCState, PyTree]:
        state, index = loop.advance(plan, carry[0]), carry[0].num_stages
        return state, jax.tree.map(lambda x, new: x.at[index].set(new), carry[1], state._tuning)

    state = first_state(plan, key)
    tunings = jax.tree.map(lambda x: jnp.zeros((plan.max_stages, *x.shape), x.dtype), state._tuning)
    state, tunings = jax.lax.while_loop(lambda c: loop.is_running(c[0]), stage, (state, tunings))
    script = dataclasses.replace(
        plan.script,
        sound=state.status == Status.SUCCESS,
        tunings=tunings,
        num_steps=state.history.num_steps,
        key=state._key,
    )
    return script, state


def _check_source(plan: Plan, result: Result) -> None:
    check_instance("result", result, Result, "sampler.run(key)")
    result._check_single("frozen")
    if plan.earlier is not None or result._source.went_on:
        raise ValueError(
            "A run that went on from another inherits its adaptive evidence, so it cannot be "
            "frozen. Freeze a run that takes in all the data from the prior."
        )
    if result._layout.sites != plan.model.layout.sites:
        raise ValueError(
            f"result has the parameters {result._layout.shapes}, but this sampler's model has "
            f"{plan.model.layout.shapes}; freeze a run of the same model."
        )
    if result._source.path is not plan.path.kind:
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


def _resized(plan: Plan, num_particles: int) -> Plan:
    num_particles = check_count("num_particles", num_particles, minimum=2)
    chain_length = plan.kernel.chain_length(plan.model.layout)
    num_chains = plan.move.count_chains(num_particles, chain_length, plan.shards.count)
    return dataclasses.replace(plan, num_particles=num_particles, num_chains=num_chains)


def _as_large_as(result: Result, plan: Plan) -> Plan:
    """The plan with that run's population, or one near it if the run had another kind of move."""
    size, num_chains = result.weights.size, result._ending.num_chains
    if plan.num_chains == plan.num_particles:
        num_chains = size
    elif num_chains == size:
        length = plan.num_particles // plan.num_chains
        num_chains = max(size // length, plan.num_chains)
        size = length * num_chains
    extra = -num_chains % plan.shards.count
    size, num_chains = size + extra * (size // num_chains), num_chains + extra
    return dataclasses.replace(plan, num_particles=size, num_chains=num_chains)
