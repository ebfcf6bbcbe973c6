"""Feynman-Kac models: how one particle is moved and weighted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, check, holds_nan, light_cond, pytree, select, static
from .._models import Bound, bind
from . import _laws as laws
from ._model import Dynamics, dynamics_of, like
from ._series import length, time_indices

Pin = tuple[Array, PyTree] | None  # whether to take a given state, and that state


class Step(NamedTuple):
    """What a Feynman-Kac model is told at one time, or with a first axis of time, at all."""

    time: Array
    observation: PyTree = None
    hint: PyTree = None  # for a proposal, such as from other replicas

    @classmethod
    def through(cls, observations: PyTree) -> "Step":
        """A step for each observation."""
        return cls(time_indices(length(observations)), observations)


@pytree
class FeynmanKac:
    """A Markov chain, weighted at each time by a potential. `previous` is None at time 0."""

    model: Dynamics

    def log_potential(self, previous: PyTree, state: PyTree, step: Step) -> Array:
        """The factor by which the target differs from the chain."""
        raise NotImplementedError

    def log_link(self, previous: PyTree, state: PyTree, step: Step) -> Array:
        """The factors of the target that join a state to the one before."""
        return laws.log_density(self.model._law(previous, step.time), state)

    def prepared(self, particles: PyTree, log_weights: Array, step: Step) -> Step:
        """The step, with any hint that the last particles give. They are None at time 0."""
        return step

    def log_look_ahead(self, particles: PyTree, step: Step) -> Array | None:
        """By how much to favour each of the last particles as an ancestor, if at all."""
        return None

    def guide(self, law: laws.Law, step: Step) -> tuple[laws.Law, Array] | None:
        """A proposal to draw from in place of the chain's law, and whether to do so now."""
        return None

    def move(self, key: Array, previous: PyTree, step: Step, pin: Pin) -> tuple[PyTree, Array]:
        """A state and its incremental log weight."""
        law = self.model._law(previous, step.time)
        own = laws.draw_fast(law, key)
        own = like("transition", own, own if previous is None else previous)

        def pinned(state: PyTree) -> PyTree:
            return state if pin is None else select(*pin, state)

        def guided() -> tuple[PyTree, Array]:
            state = pinned(like("proposal", laws.draw_fast(proposal, key), own))
            return state, laws.log_density(law, state) - laws.log_density(proposal, state)

        def unguided() -> tuple[PyTree, Array]:
            return pinned(like("transition", laws.draw_fast(law, key), own)), jnp.zeros(())

        if (guidance := self.guide(law, step)) is None:
            state, log_ratio = pinned(own), jnp.zeros(())
        else:
            proposal, wanted = guidance
            state, log_ratio = light_cond(wanted, guided, unguided)
        return state, self._log_weight(previous, state, step, log_ratio)

    def _log_weight(self, previous: PyTree, state: PyTree, step: Step, log_ratio: Array) -> Array:
        """Where the chain cannot go, the potential need not be defined."""
        log_potential = self.log_potential(previous, state, step)
        return jnp.where(log_ratio == -jnp.inf, log_ratio, log_ratio + log_potential)


@pytree
class Filtering(FeynmanKac):
    """The bootstrap filter, guided if it has a proposal, and auxiliary if it has a look-ahead."""

    guided: bool = static()
    auxiliary: bool = static()

    @classmethod
    def of(cls, model: Any, proposal: Any = None, look_ahead: Any = None) -> "Filtering":
        """Check what the user passed."""
        own = dynamics_of(model).including(proposal=proposal, look_ahead=look_ahead)
        return cls(own, proposal is not None, look_ahead is not None)

    def normal_law(self, previous: PyTree, time: Array) -> laws.Law:
        """That of a state, as a twist sees it. A normal may stand in for the first."""
        law = self.model._law(previous, time)
        return laws.made_normal(law) if previous is None else law

    def for_first_path(self, steps: Step) -> "Filtering":
        """That whose ordinary filter begins a chain of conditional ones."""
        return self

    def log_potential(self, previous: PyTree, state: PyTree, step: Step) -> Array:
        sensor = self.model._sensor(state, step.time, step.observation)
        return laws.log_observed(sensor, step.observation)

    def log_look_ahead(self, particles: PyTree, step: Step) -> Array | None:
        if not self.auxiliary:
            return None

        def of_one(previous: PyTree) -> Array:
            law = self.model._law(previous, step.time)
            value = self.model._call("look_ahead", law, step.observation, step.time)
            return check.scalar("look_ahead", value)

        return jnp.where(holds_nan(step.observation), 0, jax.vmap(of_one)(particles))

    def guide(self, law: laws.Law, step: Step) -> tuple[laws.Law, Array] | None:
        if not self.guided:
            return None
        proposal = self.model._distribution("proposal", law, step.observation, step.time)
        return proposal, ~holds_nan(step.observation)


@pytree
class Weighted(FeynmanKac):
    """A chain with a user's own potential."""

    def log_potential(self, previous: PyTree, state: PyTree, step: Step) -> Array:
        value = self.model._call("log_potential", previous, state, step.time)
        return check.scalar("log_potential", value)

    def log_link(self, previous: PyTree, state: PyTree, step: Step) -> Array:
        return super().log_link(previous, state, step) + self.log_potential(previous, state, step)


def optional(name: str, function: object) -> Bound | None:
    """A user's function, if there is one."""
    return None if function is None else bind(name, function, ())
