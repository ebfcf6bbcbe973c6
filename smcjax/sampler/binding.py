"""Tune a stage's kernel, and bind it to the model and the target for the move."""

import dataclasses

from jax import Array

from smcjax.core.noise import keys_at
from smcjax.core.population import Particles
from smcjax.kernels._protocol import Chains, Flow
from smcjax.moves._protocol import Stage
from smcjax.paths._protocol import Target
from smcjax.sampler.plan import Plan
from smcjax.sampler.script import Cue
from smcjax.sampler.state import SMCState


def bind_kernel(plan: Plan, state: SMCState, previous: Target, cue: Cue | None) -> Stage:
    """The kernel for the state's target: fitted to its population, or as the cue fixes it."""
    kernel, target, model = plan.kernel, state._target, plan.model_in(state)
    tuning = cue.tuning if cue else kernel.tune(state._tuning, state._population)
    recorder = state._recycler.recorder_for(kernel.proposals(tuning)) if state._recycler else None

    def begin(particles: Particles) -> Chains:
        chains = Chains.start(particles, tuning, recorder)
        if plan.path.rereads and not plan.transports and not model.estimated:
            particles, cost = model.evaluate(particles.point)
            chains = dataclasses.replace(chains, particles=particles, counts=cost)
        flow = Flow.start(particles, previous) if plan.move.kernel else None
        return dataclasses.replace(chains, flow=flow)

    def step(key: Array, chains: Chains) -> Chains:
        if cue is None:
            return kernel.step(key, chains, model, target)
        chains = dataclasses.replace(chains, shared_key=keys_at(cue.key, chains.num_steps))
        moved = kernel.step(key, chains, model, target)
        return dataclasses.replace(moved, tuning=tuning, shared_key=None)

    return Stage(begin, step, target, cue.num_steps if cue else None)
