"""A model and its parts, with every default settled."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from jax import Array

from ..backend import PyTree, Shards, pytree, static
from ..estimators import VarianceEstimator
from ..kernels import Kernel
from ..models import FlatModel
from ..moves import Move
from ..paths import Path
from ..starts import Start
from ._state import State

if TYPE_CHECKING:
    from ._algorithm import Algorithm

W = TypeVar("W")


class Recorder:
    """Something that reads every stage into a state of its own, and changes nothing in the run."""

    name: ClassVar[str]  # of its entry in `State.extras`

    def init(self, plan: "Plan", state: State) -> PyTree:
        """Its state before the first stage."""
        raise NotImplementedError

    def update(self, own: Any, plan: "Plan", weighted: State, moved: State) -> PyTree:
        """Take in a stage, as it was before its move and after it."""
        raise NotImplementedError

    def report(self, own: Any) -> dict[str, Any]:
        """The fields of the `Result` that it fills."""
        return {}

    def options(self) -> dict[str, Any]:
        """What a call must repeat in order to resume from a checkpoint."""
        return {}


@pytree
class Plan:
    """Everything that a run depends on, but for its key.

    Its numbers are leaves, so new data or a new `ess_fraction` reuse the compiled program.
    """

    model: FlatModel
    start: Start
    path: Path
    kernel: Kernel
    move: Move
    estimator: VarianceEstimator
    algorithm: "Algorithm"
    num_particles: int = static()
    num_chains: int = static()
    max_stages: int = static()
    max_evaluations: float | Array | None = None  # after which no stage begins
    recorders: tuple[Recorder, ...] = ()

    @property
    def shards(self) -> Shards:
        """The devices that share the population."""
        return self.model.shards

    def wrapper(self, kind: type[W]) -> W | None:
        """The wrapper of this kind, if the algorithm has one."""
        return next((x for x in self.algorithm.wrappers if isinstance(x, kind)), None)

    def goes_on(self, state: State) -> Array:
        """Whether the run is to take another stage."""
        if self.max_evaluations is None:
            return state.running
        return state.running & (state.spent < self.max_evaluations)

    def model_in(self, state: State) -> FlatModel:
        """The model as the state's target reads it."""
        joint = state.target.joint_of(self.model.joint)
        return replace(self.model, joint=joint, start=state.origin.start, view=state.target)
