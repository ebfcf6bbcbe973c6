"""A model and its parts, with every default settled."""

from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from jax import Array

from .._backend import PyTree, Shards, pytree, static
from .._models import FlatModel, Layout
from ..estimators import VarianceEstimator
from ..kernels import Kernel
from ..moves import Move
from ..paths import Path
from ._start import Start
from ._state import State

if TYPE_CHECKING:
    from ._algorithm import Algorithm

W = TypeVar("W")
_NUM_PARTICLES = 12_800
MAX_ELEMENTS = 2**25  # particles x dimension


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
class Parts:
    """A model, and the sampler that has been chosen for it."""

    model: FlatModel
    start: Start
    path: Path
    kernel: Kernel
    move: Move
    algorithm: "Algorithm"
    num_particles: int = static()
    num_chains: int = static()
    recorders: tuple[Recorder, ...] = field(default=(), kw_only=True)


@pytree
class Plan(Parts):
    """Everything that a run depends on, but for its key.

    Its numbers are leaves, so new data or a new `ess_fraction` reuse the compiled program.
    """

    estimator: VarianceEstimator
    max_stages: int = static()
    max_evaluations: float | Array | None = None  # after which no stage begins

    @property
    def shards(self) -> Shards:
        """The devices that share the population."""
        return self.model.shards

    def wrapper(self, kind: type[W]) -> W | None:
        """The wrapper of this kind, if the algorithm has one."""
        return next((x for x in self.algorithm.layers if isinstance(x, kind)), None)

    def goes_on(self, state: State) -> Array:
        """Whether the run is to take another stage."""
        if self.max_evaluations is None:
            return state.running
        return state.running & (state.spent < self.max_evaluations)

    def model_in(self, state: State) -> FlatModel:
        """The model as the state's target reads it."""
        joint = state.target.joint_of(self.model.joint)
        return replace(self.model, joint=joint, start=state.origin.start).seen_by(state.target)


def population_size(dimension: int) -> int:
    """The population to aim for. The move rounds it to whole chains."""
    return min(_NUM_PARTICLES, MAX_ELEMENTS // dimension)


def numbers_per_particle(layout: Layout) -> int:
    """The fewest that any run holds: a position and its constrained copy, and some scalars."""
    return 2 * layout.dimension + (layout.size - layout.dimension) // 2 + 6
