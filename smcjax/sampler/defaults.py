"""What a sampler uses when it is not told. docs/choosing.md gives the measurements behind it."""

from smcjax import densities, kernels
from smcjax.densities._protocol import Family
from smcjax.kernels._protocol import Kernel

_NUM_PARTICLES = 12_800
_MAX_ELEMENTS = 2**25  # particles x dimension
_MAX_COMPONENTS = 6
_PARTICLES_PER_PARAMETER = 10  # of a mixture component


def num_particles(dimension: int) -> int:
    """The population to aim for. The move rounds it to whole chains."""
    return min(_NUM_PARTICLES, _MAX_ELEMENTS // dimension)


def kernel(dimension: int, num_particles: int, differentiable: bool) -> Kernel:
    """A local kernel, mixed with independent proposals if the population can fit a mixture."""
    local = kernels.hmc() if differentiable else kernels.random_walk()
    if _num_components(dimension, num_particles) < 2:
        return local
    return kernels.mixture(local, kernels.independent(density(dimension, num_particles)))


def density(dimension: int, num_particles: int) -> Family:
    """The richest density that the population can support."""
    count = _num_components(dimension, num_particles)
    if count < 2:
        return densities.student_t(max(8, dimension))
    return densities.mixture(count, degrees_of_freedom=16)


def _num_components(dimension: int, num_particles: int) -> int:
    parameters = dimension * (dimension + 3) // 2
    return min(_MAX_COMPONENTS, num_particles // (_PARTICLES_PER_PARAMETER * max(parameters, 5)))
