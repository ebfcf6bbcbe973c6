"""The Feynman-Kac model of a replica, which looks ahead through the others.

Weighting by the look-ahead at t and dividing by that at t - 1, as (11) of Shestopaloff and Doucet
does, is an auxiliary filter. The scan keeps the look-ahead out of the weights that it stores, which
are then those that backward sampling needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, pytree, static
from . import _laws as laws
from ._feynman_kac import Filtering, Step
from ._mixture import Gains, ReplicaProposal, gains_for
from ._series import at, length


class _Hint(NamedTuple):
    """The other replicas, at one time and the next, each with its weight in the look-ahead."""

    states: PyTree
    log_odds: Array
    next_states: PyTree
    next_log_odds: Array
    has_next: Array
    gains: Gains | None


@pytree
class Replica(Filtering):
    proposes: bool = static()
    predicts: bool = static()
    power: float | Array  # of each transition density in the look-ahead

    def informed(self, steps: Step, others: PyTree) -> Step:
        """The steps, with what the other replicas' paths, by [replica, time], say of each."""
        states = jax.tree.map(lambda x: x.swapaxes(0, 1), others)
        log_odds = jax.vmap(self._log_odds)(states, steps.time)
        following, next_odds = jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), (states, log_odds))
        exact = not self.proposes and not self.guided
        gains = gains_for(self.model, states, self.power) if exact else None
        has_next = steps.time < length(steps) - 1
        return steps._replace(hint=_Hint(states, log_odds, following, next_odds, has_next, gains))

    def log_look_ahead(self, particles: PyTree, step: Step) -> Array:
        """Equation (12). Where that is zero it takes its least value, since no path may be lost."""

        def of_one(previous: PyTree) -> Array:
            links = jax.vmap(lambda state: self.log_link(previous, state, step))(step.hint.states)
            links *= self.power
            return jax.nn.logsumexp(links + step.hint.log_odds) if links.size > 1 else links[0]

        values = jax.vmap(of_one)(particles)
        least = jnp.min(values, where=jnp.isfinite(values), initial=jnp.inf)
        return jnp.where(jnp.isfinite(values), values, jnp.where(least < jnp.inf, least, 0))

    def guide(self, law: laws.Law, step: Step) -> tuple[laws.Law, Array] | None:
        hint: _Hint = step.hint
        if self.proposes:
            own = self.model._distribution("replica_proposal", law, hint.next_states, step.time)
            return own, hint.has_next
        if hint.gains is None or (normal := laws.gaussian_form(law)) is None:
            return super().guide(law, step)
        mixture = ReplicaProposal(normal[0], law.shape(), hint.gains, hint.next_log_odds)
        return mixture, hint.has_next & hint.gains.usable

    def _log_odds(self, states: PyTree, time: Array) -> Array:
        if not self.predicts:
            return jnp.zeros(length(states))
        law = self.model._distribution("predictive", time, like=at(states, 0))
        log_odds = -jax.vmap(lambda state: laws.log_density(law, state))(states)
        return jnp.where(jnp.isfinite(log_odds).all(), log_odds - jnp.max(log_odds), 0)
