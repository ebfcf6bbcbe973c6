"""A model and its parts, with every default settled."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from smcjax.core.pytree import pytree, static
from smcjax.core.shards import Shards
from smcjax.densities._protocol import Family
from smcjax.estimators._protocol import VarianceEstimator
from smcjax.estimators._recycling import Recycling
from smcjax.kernels._protocol import Kernel
from smcjax.kernels._transport import Transport
from smcjax.models.flat import FlatModel, StartRequest
from smcjax.moves._protocol import Move
from smcjax.paths._protocol import Path
from smcjax.sampler.course import Course
from smcjax.sampler.script import Script
from smcjax.sampler.state import Ending, SMCState


@pytree
class Plan:
    """Everything that a run depends on, but for its key."""

    model: FlatModel
    path: Path
    move: Move
    kernel: Kernel
    estimator: VarianceEstimator
    start: StartRequest | None
    earlier: Ending | None  # a run to go on from
    refiner: Family | None  # to refine from, if the kernel has no proposal; None: do not refine
    recycling: Recycling | None
    num_particles: int = static()
    num_chains: int = static()
    max_stages: int = static()
    script: Script | None = None
    budget: Array | None = None  # of evaluations, for parts that heed `FlatModel.allowance`
    max_evaluations: float | Array | None = None  # after which no stage begins
    course: Course = dataclasses.field(default_factory=Course)

    @property
    def shards(self) -> Shards:
        """The devices that share the population."""
        return self.model.shards

    @property
    def frozen(self) -> bool:
        """Whether the schedule and the tuning are both fixed."""
        return self.script is not None and self.script.rehearsed

    @property
    def transports(self) -> bool:
        """Whether the kernel carries particles between targets, in place of the path's weights."""
        return isinstance(self.kernel, Transport)

    def exhausted(self, state: SMCState) -> Array:
        """Whether the evaluations so far leave no room for another stage."""
        return jnp.asarray(
            self.max_evaluations is not None and state._spent >= self.max_evaluations
        )

    def model_in(self, state: SMCState) -> FlatModel:
        """The model as the state's target reads it."""
        joint = state._target.joint_of(self.model.joint)
        return dataclasses.replace(self.model, joint=joint, start=state._start, view=state._target)
