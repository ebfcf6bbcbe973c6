"""What the sampler asks of a path, and what kernels ask of its targets."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, TypeVar

from jax import Array

from .._backend import PyTree, pytree, xp
from .._core import Particles, Population, Status
from .._models import Counts, FlatModel, Joint, Layout, View

_WATCHED_COORDINATES = 6
_MEASURES = {
    "data_tempering": "observations",
    "growing": "components",
    "levels": "level",
    "tolerances": "tolerance",
}


class Target:
    """One distribution of a path. By default, prior x likelihood^power as it reads them."""

    @property
    def temperature(self) -> Array:
        """How far along the path it lies, in the user's terms."""
        raise NotImplementedError

    @property
    def progress(self) -> Array:
        """The number that fixes it exactly, given the target before."""
        return self.temperature

    @property
    def exponent(self) -> Array | float:
        """The power of what particles carry as their likelihood."""
        return 1.0

    @property
    def window(self) -> tuple[Array, Array] | None:
        """The observations [begin, end) that it takes as the likelihood, if it splits them."""
        return None

    def setting(self, layout: Layout) -> Array:
        """What a user's Gibbs update is told of it."""
        return self.temperature

    def joint_of(self, model: Joint) -> Joint:
        """The model in whose terms a user's kernel sees a particle."""
        return model

    def read(self, joint: Joint, free: PyTree) -> tuple[Array, Array]:
        """What a particle is to carry as its log prior and its log-likelihood."""
        return joint.log_densities(free)

    def log_density(self, particles: Particles) -> Array:
        """The unnormalised log density of each particle, without a call to the model."""
        return particles.log_prior + self.exponent * particles.log_likelihood

    def watched(self, particles: Particles) -> Array:
        """Statistics, stacked on a first axis, by which to judge how well chains mix."""
        return xp.stack([particles.log_likelihood, particles.log_prior])

    def gradient(self, particles: Particles) -> Array:
        """Its gradient, for particles that carry gradients."""
        return particles.gradient(1, self.exponent)


Fault = tuple[Array, Status]  # whether it holds, and the status that then ends the run


@pytree
class Advance:
    """A path's step to its next target."""

    target: Target
    particles: Particles
    log_increments: Array
    counts: Counts = dataclasses.field(default_factory=Counts.zero)
    faults: Sequence[Fault] = ()
    variance: Array | float = 0.0  # of a random factor that all the increments share, as a log


T = TypeVar("T", bound=Target)


class Path(Generic[T]):
    """A sequence of targets."""

    # Whether targets differ in how they read the model. What particles carry then goes out of
    # date, so chains begin with an evaluation and the population keeps no gradients.
    rereads: ClassVar[bool] = False
    # Whether a run that stops early has the evidence of a target that the user can use.
    may_end_anywhere: ClassVar[bool] = False
    # Whether it reads the log-likelihood as a score, which says nothing about observations.
    scores: ClassVar[bool] = False
    # Files store it. Only runs of the same name can be frozen by one another's samplers.
    name: ClassVar[str]

    def check(self, layout: Layout) -> None:
        """Refuse a model that does not suit it."""

    def min_stages(self, layout: Layout) -> int:
        """The stages that it takes however easy the model, if that is more than one."""
        return 0

    def start(self) -> Target:
        """The first target, from which the particles are drawn."""
        raise NotImplementedError

    def first_view(self) -> View:
        """How the first particles read the model."""
        return self.start()

    def advance(
        self,
        key: Array,
        target: T,
        population: Population,
        model: FlatModel,
        goal: Array | None = None,
    ) -> Advance:
        """Choose the next target, or take the one whose `progress` is `goal`, and weight for it."""
        raise NotImplementedError

    def resumes_at(self, progress: Array) -> Array:
        """The progress from which the stage after such a target sets out."""
        return progress

    def audit(
        self, target: T, population: Population, model: FlatModel
    ) -> tuple[list[Fault], Counts]:
        """The faults of the path that a moved population may show, and the cost of looking."""
        return [], Counts.zero()

    def finished(self, target: T, layout: Layout) -> Array:
        """Whether this is the last target."""
        raise NotImplementedError

    def share_done(self, target: T, layout: Layout) -> Array | float:
        """How much of the way lies behind this target, or NaN if that is unknown."""
        return xp.nan

    def needs_move(
        self, target: T, population: Population, layout: Layout, running: Array
    ) -> Array | bool:
        """Whether the population, reweighted for this target, is to be resampled and moved."""
        return True

    def end(self, target: T) -> Array:
        """The last temperature or level if the user chooses one, and otherwise 1."""
        return xp.ones(())

    def last_log_density(self, joint: Joint, free: PyTree) -> Array:
        """The unnormalised last target, in a form that can be differentiated for any parameter."""
        return xp.add(*joint.log_densities(free))


@pytree
class PathWrapper(Path[Target]):
    """A path that alters another for one stage."""

    inner: Path

    @property
    def rereads(self) -> bool:  # type: ignore[override]
        return self.inner.rereads

    def advance(
        self,
        key: Array,
        target: Target,
        population: Population,
        model: FlatModel,
        goal: Array | None = None,
    ) -> Advance:
        return self.inner.advance(key, target, population, model, goal)

    def audit(
        self, target: Target, population: Population, model: FlatModel
    ) -> tuple[list[Fault], Counts]:
        return self.inner.audit(target, population, model)

    def finished(self, target: Target, layout: Layout) -> Array:
        return self.inner.finished(target, layout)

    def needs_move(self, *reweighted: Any) -> Array | bool:
        return self.inner.needs_move(*reweighted)


def measure_of(path_name: str) -> str:
    """What bars and plots call a target's place on a path."""
    return _MEASURES.get(path_name, "temperature")


def some_coordinates(particles: Particles, among: Array | int) -> Array:
    """A few coordinates to watch, spread evenly over the first `among`."""
    dimension = len(particles.position)
    count = min(dimension, _WATCHED_COORDINATES)
    return particles.position[xp.arange(count) * xp.minimum(among, dimension) // max(count, 1)]
