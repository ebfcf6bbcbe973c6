"""Many short climbs at once, which reach modes that tempering would pass by.

With gradients each coordinate follows the sign of its own, in steps that grow until it turns
(Riedmiller and Braun's Rprop), so scales do not matter. Without, a climb is a random search whose
steps are steady if one in five gains.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .._backend import nearly_normal, random_uniforms, select, xp
from .._core import Particles
from .._models import Counts, FlatModel

_GROWTH, _SHRINKAGE, _GROWTH_OF_SEARCH = 1.3, 0.5, 1.4
Displace = Callable[[Array, Array], Array]  # from positions and steps to new positions


def heights_of(particles: Particles) -> Array:
    """The log of prior x likelihood."""
    return particles.log_prior + particles.log_likelihood


class Climbers(NamedTuple):
    """Each has a column."""

    best: Particles
    height: Array
    position: Array  # to be tried next
    sizes: Array  # of the steps
    signs: Array

    def advanced(
        self, key: Array, model: FlatModel, displace: Displace = operator.add
    ) -> tuple["Climbers", Counts]:
        """After one evaluation each."""
        tried, cost = model.evaluate(self.position, self.best)
        gains = heights_of(tried) > self.height
        best, height = select(gains, (tried, heights_of(tried)), (self.best, self.height))
        if not model.with_gradient:
            sizes = self.sizes * xp.where(gains, _GROWTH_OF_SEARCH, _GROWTH_OF_SEARCH**-0.25)
            return self._replace(best=best, height=height, sizes=sizes).aimed(key, displace), cost
        lost = tried.log_likelihood == -xp.inf
        signs = xp.where(lost, -self.signs, xp.sign(tried.gradient(1, 1)))
        turn = signs * self.signs
        sizes = self.sizes * xp.where(turn > 0, _GROWTH, xp.where((turn < 0) | lost, _SHRINKAGE, 1))
        signs = xp.where(turn < 0, 0, signs)
        following = xp.where(lost, best.position, self.position + sizes * signs)
        return Climbers(best, height, following, sizes, signs), cost

    def aimed(self, key: Array, displace: Displace) -> "Climbers":
        """With a random step from the best point to be tried next."""
        noise = nearly_normal(random_uniforms(key, self.position.shape))
        return self._replace(position=displace(self.best.position, self.sizes * noise))
