"""What the sampler asks of a start."""

import jax.numpy as jnp
from jax import Array

from ..backend import pytree
from ..core import Particles
from ..models import Counts, FlatModel, StartDensity


@pytree
class Start:
    """The law of the first particles. By default it is the prior."""

    def prepare(self, key: Array, model: FlatModel) -> tuple[StartDensity | None, Array, Array]:
        """The density in place of the prior, whether it was found, and the evaluations it took."""
        return None, jnp.array(True), jnp.int32(0)

    def populate(self, key: Array, model: FlatModel, count: int) -> tuple[Particles, Counts]:
        """The first particles, from a model that holds that density."""
        return model.populate(key, count)


@pytree
class FoundStart(Start):
    """A density that an earlier run found."""

    density: StartDensity

    def prepare(self, key: Array, model: FlatModel) -> tuple[StartDensity, Array, Array]:
        return self.density, jnp.array(True), jnp.int32(0)
