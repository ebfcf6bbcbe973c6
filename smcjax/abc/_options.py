"""Check the options of an ABC run, and make them a plan for the shared loop."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from smcjax.abc._kernels import HitKernel, one_hit
from smcjax.abc._model import Model
from smcjax.abc._simulation import PILOT_SIZE, SimulatedModel
from smcjax.abc._tolerances import Tolerances
from smcjax.core.checks import check_count, check_fraction, check_instance, is_traced
from smcjax.core.memory import check_fits
from smcjax.core.shards import Shards
from smcjax.models.joint import layout_of
from smcjax.moves._protocol import Move
from smcjax.moves._resample_move import standard_move
from smcjax.moves._step_counts import UntilForgotten
from smcjax.sampler.defaults import numbers_per_particle
from smcjax.sampler.options import estimator_for
from smcjax.sampler.plan import Plan

_MAX_STAGES = 1000
# Two copies of a particle then keep a correlation of 0.09, which costs less than further steps.
_FORGOTTEN = 0.3


def make_plan(
    kind: type[Tolerances],
    model: Model,
    epsilon: Any,
    num_particles: int,
    *,
    max_simulations: Any,
    chunk_size: int | None,
    mesh: Mesh | None,
    kernel: HitKernel | None = None,
    move: Move | None = None,
    ess_fraction: float = 0.5,
    max_stages: int | None = None,
) -> Plan:
    """The plan of a run along this kind of path."""
    check_instance("model", model, Model, "smcjax.abc.Model(...)")
    num_particles = check_count("num_particles", num_particles, minimum=2)
    layout, levels, shards = layout_of(model._joint), _levels(epsilon), Shards.of(mesh)
    check_fits(num_particles, numbers_per_particle(layout), shards)
    flat = SimulatedModel.of(model._joint, chunk_size, shards)
    schedule = levels if levels.ndim else None
    path = kind(jnp.max(levels), check_fraction("ess_fraction", ess_fraction), schedule)

    kernel = one_hit() if kernel is None else kernel
    check_instance("kernel", kernel, HitKernel, "smcjax.abc.one_hit()")
    chain_length = kernel.chain_length(layout)
    if move is None:
        move = standard_move(
            chain_length, UntilForgotten(_FORGOTTEN), "systematic", ess_fraction=1.0
        )
    check_instance("move", move, Move, "smcjax.moves.waste_free()")
    if move.kernel is not None:
        raise ValueError("This move needs a likelihood; use waste_free or resample_move.")
    num_chains = move.count_chains(num_particles, chain_length, shards.count)
    if max_stages is None:
        max_stages = _MAX_STAGES + (0 if schedule is None else schedule.size)
    pilot = PILOT_SIZE if model._joint.needs_scales else 0
    return Plan(
        model=flat,
        path=path,
        move=move,
        kernel=kernel,
        estimator=estimator_for(kernel, num_chains < num_particles, None),
        start=None,
        earlier=None,
        refiner=None,
        recycling=None,
        num_particles=num_particles,
        num_chains=num_chains,
        max_stages=check_count("max_stages", max_stages),
        budget=_budget(max_simulations, least=num_particles + pilot) - pilot,
    )


def _levels(epsilon: Any) -> Array:
    """Minus the tolerance or the schedule, kept finite so that a failed simulation never hits."""
    try:
        values = jnp.asarray(epsilon, float)
    except (TypeError, ValueError):
        values = None
    if values is None or isinstance(epsilon, str | bool) or values.ndim > 1 or not values.size:
        raise TypeError(f"epsilon must be a number or a sequence of numbers, not {epsilon!r}.")
    if not is_traced(values):
        known = np.atleast_1d(values)
        if not np.all(known >= 0):
            raise ValueError(
                f"epsilon is a distance, so it cannot be negative or NaN, as {known.min():g} is."
            )
        if (rises := np.flatnonzero(known[1:] > known[:-1])).size:
            low, high = known[rises[0] : rises[0] + 2]
            raise ValueError(
                f"epsilon rises from {low:g} to {high:g}; a schedule must be decreasing."
            )
    return -jnp.minimum(values, jnp.finfo(values.dtype).max)


def _budget(value: Any, least: int) -> Array:
    if not is_traced(value):
        if not isinstance(value, numbers.Real | Array) or getattr(value, "shape", ()) != ():
            raise TypeError(f"max_simulations must be a single number, not {value!r}.")
        value = float(value)
        if not value >= least:
            raise ValueError(
                f"max_simulations={value:g} does not cover the first population, which takes "
                f"{least}. Raise it, or ask for fewer particles or draws."
            )
    return jnp.asarray(value, float)
