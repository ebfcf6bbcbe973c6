"""A filter that is steered by one observation at a time, and so needs none of the later ones."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._backend import PyTree, pytree, select
from ..estimators import expectation
from . import _laws as laws
from ._feynman_kac import Step
from ._twisted import Steered, Twist
from ._twisting import is_finite, sensed, twist_of

_ROUNDS = 3


@pytree
class Guided(Steered):
    """Its twist is about the likeliest state that could follow the mean of the last particles."""

    def prepared(self, particles: PyTree, log_weights: Array, step: Step) -> Step:
        previous = None if particles is None else expectation(jnp.exp(log_weights), particles)
        law = self.normal_law(previous, step.time)
        zeros = jnp.zeros(laws.noise_size(law))
        by_noise = jax.jacfwd(lambda x: ravel_pytree(laws.from_noise(law, x))[0])(zeros)

        def climb(_: Array, last: tuple[Twist, Array, Array]) -> tuple[Twist, Array, Array]:
            old, level, stride = last
            state = laws.from_noise(law, noise := old.noise + stride * old.shift)
            height = self.log_potential(None, state, step) - jnp.sum(noise**2) / 2
            new = twist_of(by_noise, *sensed(self, state, step), ravel_pytree(state)[0], noise)[0]
            rises = (height >= level) & is_finite(new)
            return select(rises, (new, height, stride), (old, level, stride / 4))

        first = Twist.blank(zeros), jnp.asarray(-jnp.inf, float), jnp.ones(())
        return step._replace(hint=jax.lax.fori_loop(0, _ROUNDS, climb, first)[0])
