"""What the sampler asks of a path, and what kernels ask of its targets."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from smcjax.core.population import Particles, Population
from smcjax.core.pytree import PyTree
from smcjax.core.status import Status
from smcjax.models.flat import Counts, FlatModel, View
from smcjax.models.joint import Joint, Layout

_WATCHED_COORDINATES = 6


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
        return jnp.stack([particles.log_likelihood, particles.log_prior])

    def gradient(self, particles: Particles) -> Array:
        """Its gradient, for particles that carry gradients."""
        assert particles.prior_gradient is not None
        assert particles.likelihood_gradient is not None
        return particles.prior_gradient + self.exponent * particles.likelihood_gradient


class Advance(NamedTuple):
    """A path's step to its next target."""

    target: Target
    particles: Particles
    log_increments: Array
    counts: Counts | None = None  # if it called the model
    failure: tuple[Array, Status] | None = None  # whether it cannot go on, and why
    variance: Array | None = None  # of a random factor that all the increments share, as a log


class Path:
    """A sequence of targets."""

    # Whether targets differ in how they read the model. What particles carry then goes out of
    # date, so chains begin with an evaluation and the population keeps no gradients.
    rereads: ClassVar[bool] = False
    # Whether each step is a new importance sample, which inherits nothing and needs no move.
    redraws: ClassVar[bool] = False
    # Whether a run that stops early has the evidence of a target that the user can use.
    may_end_anywhere: ClassVar[bool] = False
    measure: ClassVar[str] = "temperature"  # what bars and plots call a target's place on the path

    @property
    def kind(self) -> type:
        """The class of paths whose runs can be pooled with its own, compared, or frozen by it."""
        return type(self)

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
        self, key: Array, target: Any, population: Population, model: FlatModel, goal: Array | None
    ) -> Advance:
        """Choose the next target, or take the one whose `progress` is `goal`, and weight for it."""
        raise NotImplementedError

    def resumes_at(self, progress: Array) -> Array:
        """The progress from which the stage after such a target sets out."""
        return progress

    def audit(
        self, target: Any, population: Population, model: FlatModel
    ) -> tuple[list[tuple[Array, Status]], Counts]:
        """The faults of the path that a moved population may show, and the cost of looking."""
        return [], Counts.zero()

    def finished(self, target: Any, layout: Layout) -> Array:
        """Whether this is the last target."""
        raise NotImplementedError

    def share_done(self, target: Any, layout: Layout) -> Array | float:
        """How much of the way lies behind this target, or NaN if that is unknown."""
        return jnp.nan

    def may_rest(self, target: Any, population: Population) -> Array | None:
        """Whether the reweighted population can go on without a move. None: it never can."""
        return None


def some_coordinates(particles: Particles, among: Array | int) -> Array:
    """A few coordinates to watch, spread evenly over the first `among`."""
    dimension = len(particles.position)
    count = min(dimension, _WATCHED_COORDINATES)
    return particles.position[jnp.arange(count) * jnp.minimum(among, dimension) // max(count, 1)]
