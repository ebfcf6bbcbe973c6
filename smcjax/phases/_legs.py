"""The default's chains alone, for a caller that leads them through posteriors of its own choice."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from .._backend import product, xp
from .._core import Particles, Point, Population
from .._models import FlatModel
from .._reference import Reference
from .._sampler import Plan
from ..estimators import geyer
from ..kernels import Stage
from ..moves import Transition, resample_and_move
from ._beginning import first_target, remembering
from ._check import Mixing
from ._fit import Fit
from ._goals import Goals
from ._ladder import Rung, first_rung
from ._move import ThinnedWasteFree
from ._parts import default_parts
from ._path import GuidedTarget
from ._places import Box
from ._sample import Sample

_STATES, _STATES_FOR_METRIC = 16, 4  # of each chain
_HARMLESS = 0.005  # a share of the posterior, beyond the box that chains stay in
_FIT = Fit(max_components=1, recentre=True)


class Leg(NamedTuple):
    """Chains that have run on one posterior, and what the next leg takes from them."""

    particles: Particles  # state p of chain m is at p M + m
    target: GuidedTarget
    tuning: Array
    drifts: Array  # whether the chains had not settled, or press against their box
    evaluations: Array


def plan_of_legs(model: FlatModel) -> Plan:
    """The default's kernel and number of chains, each as long as when it tempers."""
    count = first_rung(model, None, False, False, {}).num_chains
    parts = default_parts(model, None, Goals.of(None, None, False), (), Rung(False, count))
    assert isinstance(parts.move, ThinnedWasteFree)
    move = replace(parts.move, steps_at_posterior=parts.move.steps_from_reference)
    parts = replace(parts, move=move, num_particles=_STATES * parts.num_chains)
    return Plan(**vars(parts), estimator=geyer(), max_stages=1)


def first_leg(plan: Plan, points: Point) -> Leg:
    """From a whole population of the plan's posterior."""
    particles, cost = plan.model.evaluate(points)
    particles = remembering(particles)
    target = first_target(plan, _FIT, particles.take(np.arange(plan.num_chains)), xp.ones(()), 1)
    tuning = plan.kernel.init(plan.model.layout, plan.num_particles)
    target = replace(target, weighing=xp.array(True))
    return closely_fitted(plan, Leg(particles, target, tuning, xp.array(False), cost.evaluations))


def next_leg(plan: Plan, key: Array, last: Leg, starts: Point, effort: Array, total: Array) -> Leg:
    """A chain from each start. The `total` evaluations of all legs decide what is compiled."""
    origins, cost = plan.model.evaluate(starts)
    copies = remembering(origins).take(np.arange(plan.num_particles) % plan.num_chains)
    stage = Stage(plan.model, replace(last.target, effort=effort), spent=total)
    transition = Transition(plan.kernel, last.tuning, stage)
    population = Population.equally_weighted(copies, plan.num_chains)
    population, *_, report = resample_and_move(plan.move, key, population, transition)
    drifts, spent = Mixing.of(population).drifts.any(), (cost + report.counts).evaluations
    drifts = drifts | (last.target.box.share_beyond(population.particles.position) > _HARMLESS)
    return Leg(population.particles, last.target, report.tuning, drifts, spent)


def roughly_fitted(plan: Plan, leg: Leg) -> Leg:
    """With a metric that suits its chains."""
    sample = Sample.of(_population(plan, leg), leg.target, _STATES_FOR_METRIC)
    reference, cost = _FIT.metric(plan.model, leg.target, sample)
    return _guided(leg, reference, cost.evaluations)


def closely_fitted(plan: Plan, leg: Leg) -> Leg:
    """With a reference of one component, in a whole chart."""
    sample = Sample.of(_population(plan, leg), leg.target)
    fitted = _FIT.refit(plan.model, leg.target, sample, xp.array(False), xp.zeros(()))
    return _guided(leg, fitted.reference, fitted.cost.evaluations)


def carried(plan: Plan, points: Point, source: Reference, goal: Reference) -> tuple[Point, Array]:
    """Where the map that turns one reference into the other takes points, and its log Jacobian.

    Between the two unit balls it takes the rotation that moves points least, so that what both
    references miss of their posteriors stays in place.
    """
    first, second = source.component(0), goal.component(0)
    maps = [x.chart.maps(plan.model, points.discrete) for x in (source, goal)]
    coordinates, log_volume = maps[0].straighten(points.position)
    white = first.whitened(coordinates)
    if first.factor.shape[1] > 1:
        left, _, right = xp.linalg.svd(product(second.inverse, first.factor))
        white = product(product(left, right), white)
    bent = maps[1].bend(second.coloured(white))
    log_jacobian = bent.log_volume - log_volume + (second.log_volume - first.log_volume)
    return points._replace(position=bent.values), log_jacobian


def _population(plan: Plan, leg: Leg) -> Population:
    return Population.equally_weighted(leg.particles, plan.num_chains)


def _guided(leg: Leg, reference: Reference, cost: Array) -> Leg:
    box = Box.around(leg.particles.position, leg.particles.log_likelihood > -xp.inf)
    target = replace(leg.target, reference=reference, box=box)
    return leg._replace(target=target, evaluations=leg.evaluations + cost)
