"""Random-walk Metropolis."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.noise import nearly_normal, random_uniforms
from smcjax.core.pytree import pytree
from smcjax.kernels._local import LocalKernel
from smcjax.kernels._protocol import Chains, Kernel
from smcjax.models.flat import FlatModel
from smcjax.models.joint import Layout
from smcjax.paths._protocol import Target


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
    needs_gradient = False

    def chain_length(self, layout: Layout) -> int:
        return 25 * (layout.dimension + 1)

    def gaussian_step_size(self, dimension: int) -> float:
        return 2.38 / dimension**0.5

    def step(self, key: Array, chains: Chains, model: FlatModel, target: Target) -> Chains:
        current, tuning = chains.particles, chains.tuning
        dimension, num_chains = current.position.shape

        def draw() -> Array:
            return nearly_normal(random_uniforms(key, (dimension, num_chains)))

        # Under `vmap` XLA would fuse the draw with a transpose, where it is ten times as slow. A
        # branch that is always taken keeps them apart, which an optimisation barrier does not.
        unused = functools.partial(jnp.zeros_like, current.position)
        noise = jax.lax.cond(chains.num_steps >= 0, draw, unused) if chains.frozen else draw()
        uniforms = random_uniforms(key, (num_chains,), skip=noise.size)
        position = current.position + tuning.step_size * tuning.preconditioner.colour(noise)
        proposal, cost = model.evaluate(position, current, key)
        log_ratio = target.log_density(proposal) - target.log_density(current)
        if not model.estimated:  # noise rejects even the least step, which would shrink for ever
            tuning = self.adapt(chains, log_ratio, goal=0.234 + 0.206 / dimension)
        return chains.metropolis(proposal, log_ratio, uniforms, tuning, cost)
