"""What a run carries from stage to stage."""

from dataclasses import replace
from typing import Any, Self

from jax import Array

from .._backend import PyTree, pytree, xp
from .._core import Population, Status
from .._models import Counts, StartDensity
from .._results import History
from ..estimators import Errors


@pytree
class SMCState:
    """A run between two stages, random key included. It is a pytree of fixed shape.

    `num_stages`, `status` and `history` mean what they do in a `Result`. The other fields are
    the sampler's own: read a state through `Sampler.result`.
    """

    num_stages: Array
    status: Array
    history: History


@pytree
class Origin:
    """How the run began. No stage changes it."""

    seed: Array  # the words of the run's own key
    start: StartDensity | None  # None: the prior
    bad_coordinate: Array  # in which many of the first draws were unusable, or -1


@pytree
class State(SMCState):
    """The whole state. Users are promised only the fields of `SMCState`."""

    key: Array
    origin: Origin
    population: Population
    target: Any  # the path's own kind of `Target`
    tuning: PyTree  # the kernel's
    log_evidence: Array
    errors: Errors
    flags: Array
    counts: Counts
    other_evaluations: Array  # before the first stage, or in one that was given up
    extras: dict[str, Any]  # the state of each wrapper and recorder that has one, by its name

    @property
    def running(self) -> Array:
        """Whether the run has neither finished nor failed."""
        return self.status == Status.RUNNING

    @property
    def spent(self) -> Array:
        """All evaluations so far, as a real, since they may not fit an integer."""
        return self.other_evaluations + xp.sum(self.history.num_evaluations, dtype=float)

    def with_extras(self, **own: PyTree) -> Self:
        """The state with these entries of `extras` set."""
        return replace(self, extras=self.extras | own)

    def with_history(self, stage: Array, **entries: Array) -> Self:
        """The state with some entries of one stage written to its history."""
        return replace(self, history=self.history._record(stage, **entries))
