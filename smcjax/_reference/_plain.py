"""What a fitted mixture expects of its target, and where there is more. Points are columns."""

from dataclasses import replace

import jax
from jax import Array

from .._backend import at, logsumexp, pytree, scan, select, top_k, xp
from ..densities import Radial
from ._mixture import Mixture
from ._probits import Probits

_MAX_MOVED = 6
_MOVED_SHARE = 0.04  # of the draws, for each component that is moved
_GUESSED_MASS = 0.1  # of a mode whose top alone is known
_UNCOVERED = 3.0  # the log of the target's density over the mixture's


@pytree
class PlainMixture(Mixture):
    """The first mixture of an `Ensemble`, whose ellipsoids are in unbent coordinates."""

    probits: Probits

    def values(self, position: Array) -> Array:
        """Positions in those coordinates."""
        return self.probits.forward(position)[0][0]

    def position(self, values: Array) -> Array:
        """The inverse."""
        return self.probits.back(values, xp.array(False))

    def misses(self, position: Array, log_target: Array) -> Array:
        """Whether a normalised target is far denser at each."""
        log_density = logsumexp(self._terms_at(position), axis=0) - logsumexp(self.log_weights)
        return log_target > log_density + _UNCOVERED

    def stepped(self, position: Array, steps: Array) -> Array:
        """Each position after a step that is given in the units of its nearest component."""
        values = self.values(position)
        nearest = xp.argmax(self.log_terms(values, Radial(len(values), None)), axis=0)
        return self.position(values + self.local(nearest).colour(steps))

    def covering(self, position: Array, log_target: Array) -> "PlainMixture":
        """With its lightest components moved to the highest points that the others do not cover.

        Each takes the shape of the nearest component, shrunk until it is as dense as the target.
        """
        values, log_slopes = (x[0] for x in self.probits.forward(position))
        count = max(1, min(_MAX_MOVED, len(self.log_weights) // 4))
        terms, log_share, radial = self._terms_at(position), xp.log(_MOVED_SHARE), self.radial

        def move(
            carry: tuple[PlainMixture, Array], slot: Array
        ) -> tuple[tuple[PlainMixture, Array], None]:
            plain, log_density = carry
            uncovered = log_target > log_density + _UNCOVERED
            index = xp.argmax(xp.where(uncovered, log_target, -xp.inf))
            near = self.component(xp.argmax(terms[:, index]))
            peak = radial.log_prob(xp.zeros(())) + log_slopes[index] + xp.log(_GUESSED_MASS)
            log_ratio = xp.minimum(peak - log_target[index] - near.log_volume, 0) / len(values)
            shape = replace(near, centre=values[:, index, None]).scaled(xp.exp(log_ratio))
            own = radial.log_prob(shape.distances(values)) + log_slopes - shape.log_volume
            parts = jax.tree.map(
                lambda x, y: at(x)[slot].set(y),
                (plain.components, plain.log_weights),
                (shape, log_share),
            )
            moved = (
                replace(plain, components=parts[0], log_weights=parts[1]),
                xp.logaddexp(log_density, own),
            )
            return select(uncovered.any(), moved, carry), None

        slots = top_k(-self.log_weights, count)[1]
        log_density = logsumexp(terms, axis=0) - logsumexp(self.log_weights)
        return scan(move, (self, log_density), slots)[0][0]

    def _terms_at(self, position: Array) -> Array:
        values, log_slopes = (x[0] for x in self.probits.forward(position))
        return self.log_terms(values) + log_slopes
