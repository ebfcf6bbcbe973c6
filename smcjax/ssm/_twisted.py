"""A filter whose normal transition is twisted towards the observations.

Write a state as x = m + L u, for standard normal noise u. A twist psi(x), of normal form, stands
for the density of the observations from now on. The filter draws u from its own law times psi, and
favours each ancestor by the integral of that product. Whatever psi is, the likelihood is unbiased,
and with the exact psi it has no variance.

Reference: Guarniero, Johansen and Lee, "The iterated auxiliary particle filter".
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._backend import (
    PyTree,
    call_with_key,
    inverse_factor,
    product,
    pytree,
    random_uniforms,
    select,
    split,
)
from . import _laws as laws
from ._feynman_kac import Filtering, Pin, Step
from ._series import at

_OWN_SHARE = 0.1


class Twist(NamedTuple):
    """That of one time, or with a first axis of time, of all. It is centred on one path.

    A particle's gap is how far from the path's `state` it would land with the path's `noise`.
    """

    noise: Array
    state: Array
    shift: Array  # the twisted noise has the mean noise + shift - gain gap
    gain: Array
    spread: Array  # a triangular factor of its covariance
    root: Array  # the log look-ahead is slope . gap - |root gap|^2 / 2
    slope: Array

    @classmethod
    def blank(cls, noise: Array) -> "Twist":
        """That of one time, which leaves the noise standard about this mean."""
        zeros, identity = jnp.zeros_like(noise), jnp.eye(noise.size)
        return cls(noise, zeros, zeros, 0 * identity, identity, 0 * identity, zeros)

    def gap(self, law: laws.Law) -> Array:
        """That of a particle whose next state has this law."""
        return ravel_pytree(laws.from_noise(law, self.noise))[0] - self.state

    def mean_noise(self, law: laws.Law) -> Array:
        """The mean of its twisted noise."""
        return self.noise + (self.shift - product(self.gain, self.gap(law)))


@pytree
class Steered(Filtering):
    """Its hint is that time's twist, which takes the place of any proposal and look-ahead."""

    def log_look_ahead(self, particles: PyTree, step: Step) -> Array:
        twist: Twist = step.hint

        def of_one(previous: PyTree) -> Array:
            gap = twist.gap(self.model._law(previous, step.time))
            return jnp.sum(twist.slope * gap) - jnp.sum(product(twist.root, gap) ** 2) / 2

        return jax.vmap(of_one)(particles)

    def move(self, key: Array, previous: PyTree, step: Step, pin: Pin) -> tuple[PyTree, Array]:
        law, twist = self.model._law(previous, step.time), step.hint
        if previous is None and (normal := laws.made_normal(law)) is not law:
            state, log_ratio = _defended(key, twist, law, normal, pin)
        else:
            state, log_ratio = _drawn(key, twist, law, pin)
        return state, self._log_weight(previous, state, step, log_ratio)


@pytree
class Twisted(Steered):
    twist: Twist

    @classmethod
    def by(cls, process: Filtering, twist: Twist) -> "Twisted":
        """That process, with a twist for every time."""
        return cls(process.model, False, False, twist)

    def prepared(self, particles: PyTree, log_weights: Array, step: Step) -> Step:
        return step._replace(hint=at(self.twist, step.time))


def _drawn(key: Array, twist: Twist, law: laws.Law, pin: Pin) -> tuple[PyTree, Array]:
    """A state from the twisted law, and the log of the law's density over that."""
    white = call_with_key(jax.random.normal, key, twist.noise.shape)
    noise = (centre := twist.mean_noise(law)) + product(twist.spread, white)
    state = laws.from_noise(law, noise)
    if pin is not None:
        own = laws.to_noise(law, pin[1])
        pinned = pin[1], own, product(own - centre, inverse_factor(twist.spread.T))
        state, noise, white = select(pin[0], pinned, (state, noise, white))
    # The ratio is that of the noise, which neither a point mass nor a state's rounding spoils.
    return state, jnp.sum((white**2 - noise**2) / 2 + jnp.log(jnp.diag(twist.spread)))


def _defended(
    key: Array, twist: Twist, law: laws.Law, normal: laws.Law, pin: Pin
) -> tuple[PyTree, Array]:
    """The same where a normal stands in. Some draws are the law's own, which bounds the ratio."""
    key, choice_key, own_key = split(key, 3)
    own = random_uniforms(choice_key, ()) < _OWN_SHARE, laws.draw_fast(law, own_key)
    state, log_ratio = _drawn(key, twist, normal, own if pin is None else select(pin[0], pin, own))
    log_ratio += laws.log_density(law, state) - laws.log_density(normal, state)
    return state, -jnp.logaddexp(math.log1p(-_OWN_SHARE) - log_ratio, math.log(_OWN_SHARE))
