"""ABC runs as whole programs."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.abc._result import Result
from smcjax.abc._simulation import PILOT_SIZE, SimulatedModel
from smcjax.core.checks import is_traced, warn
from smcjax.core.compiling import Compiled, compiled
from smcjax.core.pytree import select
from smcjax.core.resampling import systematic
from smcjax.core.status import Status
from smcjax.models.host import users_errors
from smcjax.sampler import loop
from smcjax.sampler.closing import read_result
from smcjax.sampler.driver import Watch, drive
from smcjax.sampler.opening import starting_over
from smcjax.sampler.plan import Plan
from smcjax.sampler.state import SMCState

_ROUNDING = 1e-6  # of a log Z that is 0


def run(plan: Plan, key: Array, watch: Watch) -> Result:
    """Follow the tolerances."""
    with users_errors():
        plan, pilot = _scaled(plan)
    result = drive(plan, key, watch, _read_after_pilot if pilot else _read)
    finished = not is_traced(result.status) and int(result.status) == Status.SUCCESS
    if finished and abs(float(result.log_evidence)) < _ROUNDING:
        warn(
            f"Every simulation from the prior lay within epsilon={result.epsilon:g}, so the result "
            "is the prior. Lower epsilon, which is the third argument."
        )
    return result


@compiled()
def run_chains(approach: Plan, plan: Plan, key: Array) -> Result:
    """Reach the tolerance by one plan, and take one waste-free move there by the other."""
    approach, pilot = _scaled(approach)
    plan = dataclasses.replace(plan, model=approach.model)
    arrived = loop.last_state(approach, key)
    state = _resized(plan, arrived, min(approach.num_particles, plan.num_particles))
    running = arrived.status == Status.SUCCESS
    state = dataclasses.replace(state, status=jnp.where(running, Status.RUNNING, state.status))
    return _read(plan, select(running, loop.advance(plan, state), state), pilot)


def _resized(plan: Plan, state: SMCState, num_distinct: int) -> SMCState:
    """Resample to the plan's population, with the copies of a particle along one chain."""
    key, draw_key = jax.random.split(state._key)
    population = state._population
    drawn = systematic(draw_key, population.weights, plan.num_particles)
    particles = population.particles.take(drawn.reshape(plan.num_chains, -1).T.ravel())
    fresh = starting_over(plan, state, particles)
    return dataclasses.replace(
        state,
        _key=key,
        _population=fresh._population,
        _tuning=plan.kernel.init(plan.model.layout, num_distinct),
        _errors=fresh._errors.widened(state._errors.log_evidence_se**2),
    )


_spreads = Compiled(SimulatedModel.spreads)


def _scaled(plan: Plan) -> tuple[Plan, int]:
    """The plan with the scales of its distance, and the simulations that found them."""
    model = plan.model
    assert isinstance(model, SimulatedModel)
    if not model.joint.needs_scales:
        return plan, 0
    joint = dataclasses.replace(model.joint, scales=_spreads(model.on_one_device()))
    model = dataclasses.replace(model, joint=joint, piloted=True)
    return dataclasses.replace(plan, model=model), PILOT_SIZE


@compiled()
def _read_after_pilot(plan: Plan, state: SMCState) -> Result:
    return _read(plan, state, PILOT_SIZE)


@compiled()
def _read(plan: Plan, state: SMCState, pilot: int = 0) -> Result:
    assert isinstance(plan.model, SimulatedModel)
    fields, scales = dict(vars(read_result(plan, state))), plan.model.joint.scales
    fields["_other_evaluations"] = jnp.append(fields["_other_evaluations"], jnp.int32(pilot))
    distances = abs(state._population.particles.log_likelihood)
    return Result(**fields, epsilon=state._target.temperature, distances=distances, scales=scales)
