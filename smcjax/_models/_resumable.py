"""Estimates of a likelihood that a later run can extend to new observations."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, precision, pytree
from .._core import Particles
from ._estimated import Estimator
from ._flat import FlatModel

_WITNESSES, _ROUNDINGS = 16, 16


class Resumable(Estimator):
    """An estimator whose memory does not depend on the number of observations to come."""

    @property
    def settings(self) -> PyTree:
        """What the later run must share."""
        raise NotImplementedError

    def packed(self, memory: PyTree) -> PyTree:
        """The memory without any class of the user's, which no file could hold."""
        raise NotImplementedError

    def unpacked(self, memory: PyTree) -> PyTree:
        """The inverse. It raises a ValueError if that is another model's."""
        raise NotImplementedError

    def digest(self, count: Array) -> Array:
        """An exact checksum of so many observations."""
        raise NotImplementedError

    def witness(self, value: PyTree, memory: PyTree, count: Array) -> Array:
        """Terms without noise, which change if the model does."""
        raise NotImplementedError


@pytree
class Estimates:
    """The particles' memory, and what shows that a model is the one behind it."""

    memory: PyTree
    settings: PyTree
    digest: Array
    checksums: Array  # of the model, at some of the particles
    scales: Array  # of their rounding

    @classmethod
    def of(cls, model: FlatModel, particles: Particles, count: Array) -> "Estimates | None":
        """Those after so many observations, if a run can go on from them."""
        if not isinstance(joint := model.joint, Resumable):
            return None

        def of_one(own: Particles) -> tuple[Array, Array]:
            value, log_prior = joint.with_log_prior(model.layout.unflatten(own.point))
            terms = jnp.append(joint.witness(value, own.memory, count), log_prior)
            return jnp.sum(terms), jnp.sum(abs(terms)) + count

        some = particles.take(np.arange(_WITNESSES) * particles.log_prior.size // _WITNESSES)
        kept = joint.packed(particles.memory), joint.settings, joint.digest(count)
        return cls(*kept, *jax.vmap(of_one, -1)(some))

    def given_to(self, model: FlatModel, particles: Particles) -> Particles:
        """The particles with this memory."""
        assert isinstance(model.joint, Resumable)
        return replace(particles, memory=model.joint.unpacked(self.memory))

    def agree_with(self, other: "Estimates") -> Array:
        """Rounding can change a draw of integers, so a few checksums may differ."""
        differ = abs(self.checksums - other.checksums) > _ROUNDINGS * precision() * self.scales
        return (self.digest == other.digest) & (jnp.mean(differ) < 0.25)
