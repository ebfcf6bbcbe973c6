"""The default's chains alone, for a caller that leads them through posteriors of its own choice."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from .._backend import xp
from .._core import Particles, Point, Population
from .._models import FlatModel
from .._sampler import Plan
from ..estimators import geyer
from ..kernels import Stage
from ..moves import Transition, resample_and_move
from ._beginning import first_target, remembering
from ._fit import fit
from ._goals import Goals
from ._ladder import Rung, first_rung
from ._move import ThinnedWasteFree
from ._parts import default_parts
from ._path import GuidedTarget
from ._places import Box
from ._sample import Sample

_STATES, _STATES_FOR_METRIC = 16, 8  # of each chain


class Guide(NamedTuple):
    """What one leg passes to the next."""

    target: GuidedTarget  # with a reference that is fitted to the last chains
    tuning: Array


def plan_of_legs(model: FlatModel) -> Plan:
    """The default's kernel and number of chains, each as long as when it tempers."""
    count = first_rung(model, None, False, False, {}).num_chains
    parts = default_parts(model, None, Goals.of(None, None, False), (), Rung(False, count))
    assert isinstance(parts.move, ThinnedWasteFree)
    move = replace(parts.move, steps_at_posterior=parts.move.steps_from_reference)
    parts = replace(parts, move=move, num_particles=_STATES * parts.num_chains)
    return Plan(**vars(parts), estimator=geyer(), max_stages=1)


def first_guide(plan: Plan, points: Point) -> tuple[Guide, Array]:
    """From a whole population of the plan's posterior. Also the evaluations."""
    particles, cost = plan.model.evaluate(points)
    population = Population.equally_weighted(remembering(particles), plan.num_chains)
    ends = population.particles.take(np.arange(plan.num_chains))
    target = first_target(plan, fit(), ends, xp.ones(()), 1)
    tuning = plan.kernel.init(plan.model.layout, plan.num_particles)
    target, more = _refitted(plan, replace(target, weighing=xp.array(True)), population)
    return Guide(target, tuning), cost.evaluations + more


def leg(
    plan: Plan, key: Array, guide: Guide, starts: Point, effort: Array, expected: Array
) -> tuple[Particles, Guide, Array]:
    """Run a chain on the plan's posterior from each start. Also the evaluations.

    The caller `expected` so many of those in all its legs, which decides what is compiled.
    """
    origins, cost = plan.model.evaluate(starts)
    copies = remembering(origins).take(np.arange(plan.num_particles) % plan.num_chains)
    stage = Stage(plan.model, replace(guide.target, effort=effort), spent=expected)
    population = Population.equally_weighted(copies, plan.num_chains)
    moved = resample_and_move(
        plan.move, key, population, Transition(plan.kernel, guide.tuning, stage)
    )
    target, more = _refitted(plan, guide.target, moved.population)
    spent = (cost + moved.report.counts).evaluations + more
    return moved.population.particles, Guide(target, moved.report.tuning), spent


def _refitted(plan: Plan, target: GuidedTarget, chains: Population) -> tuple[GuidedTarget, Array]:
    reference, cost = fit().metric(
        plan.model, target, Sample.of(chains, target, _STATES_FOR_METRIC)
    )
    box = Box.around(chains.particles.position, chains.particles.log_likelihood > -xp.inf)
    return replace(target, reference=reference, box=box), cost.evaluations
