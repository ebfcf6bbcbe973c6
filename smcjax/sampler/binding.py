"""Tune a stage's kernel, and bind it to the model and the target for the move."""

import dataclasses

from jax import Array
from jax.tree_util import Partial

from smcjax.core.noise import keys_at
from smcjax.core.population import Particles
from smcjax.core.pytree import PyTree, pytree, static
from smcjax.kernels._protocol import Chains, Flow, Kernel, Recorder
from smcjax.models.flat import FlatModel
from smcjax.moves._protocol import Stage
from smcjax.paths._protocol import Target
from smcjax.sampler.plan import Plan
from smcjax.sampler.script import Cue
from smcjax.sampler.state import SMCState


def bind_kernel(
    plan: Plan, key: Array, state: SMCState, previous: Target, cue: Cue | None
) -> Stage:
    """The kernel for the state's target: fitted to its population, or as the cue fixes it."""
    kernel, target, model = plan.kernel, state._target, plan.model_in(state).on_one_device()
    tuning = cue.tuning if cue else kernel.tune(state._tuning, state._population)
    recycler = state._recycler
    bound = _BoundKernel(
        kernel,
        model,
        target,
        tuning,
        recorder=recycler.recorder_for(kernel.proposals(tuning)) if recycler else None,
        previous=previous if plan.move.kernel else None,
        shared_key=cue.key if cue else key if plan.shards.count > 1 else None,
        frozen=cue is not None,
        rereads=plan.path.rereads and not plan.transports and not model.estimated,
    )
    begin, step = Partial(_BoundKernel.begin, bound), Partial(_BoundKernel.step, bound)
    return Stage(begin, step, target, cue.num_steps if cue else None, plan.shards)


@pytree
class _BoundKernel:
    kernel: Kernel
    model: FlatModel
    target: Target
    tuning: PyTree
    recorder: Recorder | None
    previous: Target | None  # if the kernel changes the weights
    shared_key: Array | None
    frozen: bool = static()
    rereads: bool = static()

    def begin(self, particles: Particles) -> Chains:
        chains = Chains.start(particles, self.tuning, self.recorder)
        if self.rereads:
            particles, cost = self.model.evaluate(particles.point)
            chains = dataclasses.replace(chains, particles=particles, counts=cost)
        flow = None if self.previous is None else Flow.start(particles, self.previous)
        return dataclasses.replace(chains, flow=flow)

    def step(self, key: Array, chains: Chains) -> Chains:
        if self.shared_key is not None:
            shared_key = keys_at(self.shared_key, chains.num_steps)
            chains = dataclasses.replace(chains, shared_key=shared_key, frozen=self.frozen)
        moved = self.kernel.step(key, chains, self.model, self.target)
        tuning = self.tuning if self.frozen else moved.tuning
        return dataclasses.replace(moved, tuning=tuning, shared_key=None, frozen=False)
