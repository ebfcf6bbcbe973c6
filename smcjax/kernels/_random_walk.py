"""Random-walk Metropolis."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import nearly_normal, pytree, random_uniforms
from .._models import Layout
from ._local import LocalKernel
from ._protocol import Chains, Kernel, Stage


def random_walk(*, step_size: float | None = None, preconditioner: str = "auto") -> Kernel:
    """Propose x + step_size L z, with L L^T the population's covariance.

    The noise z is exactly symmetric and very nearly standard normal. The kernel needs no gradient,
    and takes a number of steps proportional to the dimension d to mix.

    Args:
        step_size: By default it starts at 2.38 / sqrt(d), and adapts toward an acceptance rate
            that falls from 0.44 in one dimension to 0.234 in many.
        preconditioner: "dense", "diagonal", or "auto" for what the population can support.
    """
    return RandomWalk(step_size, preconditioner)


@pytree
class RandomWalk(LocalKernel):
    def chain_length(self, layout: Layout) -> int:
        return 25 * (layout.dimension + 1)

    def gaussian_step_size(self, dimension: int) -> float:
        return 2.38 / dimension**0.5

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        current, tuning = chains.particles, chains.tuning
        dimension, num_chains = current.position.shape

        def draw() -> Array:  # drawing for many steps at once gains 5 to 13%, but needs a buffer
            return nearly_normal(random_uniforms(key, (dimension, num_chains)))

        # Under `vmap` XLA would fuse the draw with a transpose, where it is ten times as slow. A
        # branch that is always taken keeps them apart, which an optimisation barrier does not.
        unused = functools.partial(jnp.zeros_like, current.position)
        noise = jax.lax.cond(chains.num_steps >= 0, draw, unused) if stage.frozen else draw()
        uniforms = random_uniforms(key, (num_chains,), skip=noise.size)
        position = current.position + tuning.step_size * tuning.preconditioner.colour(noise)
        proposal, cost = stage.model.evaluate(position, current, key)
        log_ratio = stage.target.log_density(proposal) - stage.target.log_density(current)
        if (
            not stage.model.estimated
        ):  # noise rejects even the least step, which would shrink for ever
            tuning = self.adapt(chains, log_ratio, goal=0.234 + 0.206 / dimension)
        return chains.metropolis(proposal, log_ratio, uniforms, tuning, cost)
