"""The Metropolis-adjusted Langevin algorithm."""

from jax import Array

from .._backend import normals_and_uniforms, pytree
from .._models import Layout
from ._local import LocalKernel, Phase
from ._protocol import Chains, Kernel, Stage


def mala(*, step_size: float | None = None, preconditioner: str = "auto") -> Kernel:
    """Propose x + (h^2 / 2) L L^T grad log p(x) + h L z, which is one leapfrog step of size h.

    Here z is standard normal and L L^T is the population's covariance.

    Args:
        step_size: h. By default it adapts toward an acceptance rate of 0.574.
        preconditioner: "dense", "diagonal", or "auto" for what the population can support.
    """
    return Mala(step_size, preconditioner)


@pytree
class Mala(LocalKernel):
    needs_gradient = True

    def chain_length(self, layout: Layout) -> int:
        return 50 * round(layout.size ** (1 / 3))

    def gaussian_step_size(self, dimension: int) -> float:
        return 1.65 / dimension ** (1 / 6)

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        current, tuning = chains.particles, chains.tuning
        shape = current.position.shape
        momentum, uniforms = normals_and_uniforms(key, shape, shape[-1])
        start = Phase.at(current, momentum, stage.target, tuning)
        end, cost = start.leapfrog(current, stage.model, stage.target, tuning)
        log_ratio = end.log_ratio_from(start, stage.target)
        tuning = self.adapt(chains, log_ratio, goal=0.574)
        return chains.metropolis(end.particles, log_ratio, uniforms, tuning, cost)
