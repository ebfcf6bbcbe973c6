"""What the sampler asks of a start."""

from jax import Array

from .._backend import pytree, xp
from .._core import Particles, Population
from .._models import Counts, FlatModel, StartDensity, log_prior_at


@pytree
class Start:
    """The law of the first particles. By default it is the prior."""

    def prepare(self, key: Array, model: FlatModel) -> tuple[StartDensity | None, Array, Array]:
        """The density in place of the prior, whether it was found, and the evaluations it took."""
        return None, xp.array(True), xp.int32(0)

    def populate(self, key: Array, model: FlatModel, count: int) -> tuple[Particles, Counts]:
        """The first particles, from a model that holds that density."""
        return model.populate(key, count)


@pytree
class Unevaluated(Start):
    """Draws from the prior, with a log-likelihood of 0 and any gradients too."""

    def populate(self, key: Array, model: FlatModel, count: int) -> tuple[Particles, Counts]:
        points = model.draw(key, count)
        values = model.without_gradient().map(log_prior_at, points)
        values = xp.nan_to_num(values, nan=-xp.inf, neginf=-xp.inf)
        zeros = xp.zeros_like(points.position) if model.with_gradient else None
        particles = Particles(
            points.position, values, xp.zeros(count), zeros, zeros, points.discrete
        )
        return particles, Counts.zero()


@pytree
class FoundStart(Start):
    """A density that an earlier run found."""

    density: StartDensity

    def prepare(self, key: Array, model: FlatModel) -> tuple[StartDensity, Array, Array]:
        return self.density, xp.array(True), xp.int32(0)


@pytree
class Earlier(Start):
    """The weighted particles that another sampler had reached, and the fields of their target."""

    population: Population
    target: dict[str, Array]

    def populate(self, key: Array, model: FlatModel, count: int) -> tuple[Particles, Counts]:
        particles = self.population.resampled(key, count, 1)
        return (
            model.evaluate(particles.point) if model.with_gradient else (particles, Counts.zero())
        )
