"""The default's first target, and the calls of the model that it can compile ahead."""

from dataclasses import replace

import numpy as np
from jax import Array

from .._backend import xp
from .._core import Particles
from .._reference import Chart, Switches
from .._sampler import Plan
from ..kernels import Stage
from ._fit import Fit
from ._leapfrog import compiles_leapfrog_early, standing
from ._path import GuidedTarget
from ._places import Box


def first_target(plan: Plan, fit: Fit, scouts: Particles, power: Array, steps: int) -> GuidedTarget:
    """That with which finding begins, with so many steps in which to reach the posterior."""
    return GuidedTarget(
        power=power,
        weighing=xp.array(False),
        reference=fit.unfitted(plan.model, scouts, plan.num_chains),
        steps_left=xp.int32(steps),
        effort=xp.ones(()),
        stale=xp.array(False),
        box=Box.everywhere(plan.model.dimension),
    )


def call_the_model(plan: Plan, fit: Fit, key: Array) -> None:
    """Once in each way that a run does, and in the same order."""
    model = plan.model
    points = model.draw(key, 2 * model.slice_size)
    chart = Chart.plain(model, fit.recentre, Switches.none(model, points.discrete))
    particles = model.evaluate(points)[0]
    maps = chart.maps(model, points.discrete)
    maps.bend(maps.straighten(points.position)[0]).scores(points.position)
    if compiles_leapfrog_early(model):
        ends = remembering(particles.take(np.arange(plan.num_chains) % model.slice_size))
        target = first_target(plan, fit, ends, xp.zeros(()), 1)
        standing(Stage(model, target, spent=np.inf), ends.position, ends)
    model.without_gradient().evaluate(points)
    model.constrain(points)


def remembering(particles: Particles) -> Particles:
    """With room for the reference's log density."""
    return replace(particles, memory=xp.zeros_like(particles.log_prior))
