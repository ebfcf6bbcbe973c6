"""What a sampler uses when it is not told. docs/choosing.md gives the measurements behind it."""

from smcjax import densities, kernels, moves
from smcjax.densities._protocol import Family
from smcjax.kernels._protocol import Kernel
from smcjax.models.joint import Layout
from smcjax.moves._protocol import Move
from smcjax.moves._waste_free import natural_num_chains
from smcjax.paths._levels import Levels
from smcjax.paths._protocol import Path
from smcjax.sampler.state import Ending

_NUM_PARTICLES = 12_800
_MAX_ELEMENTS = 2**25  # particles x dimension
_MAX_STAGES = 1000
_PARTICLES_PER_DIMENSION = 100  # of a single Student t
_KAPPA = 10
_MAX_COMPONENTS = 6
_PARTICLES_PER_PARAMETER = 10  # of a mixture component


def num_particles(dimension: int) -> int:
    """The population to aim for. The move rounds it to whole chains."""
    return min(_NUM_PARTICLES, _MAX_ELEMENTS // dimension)


def numbers_per_particle(layout: Layout) -> int:
    """The fewest that any run holds: a position and its constrained copy, and some scalars."""
    return 2 * layout.dimension + (layout.size - layout.dimension) // 2 + 6


def kernel(path: Path, dimension: int, num_particles: int, differentiable: bool) -> Kernel:
    """A local kernel, mixed with independent proposals if the population can fit a mixture."""
    local = kernels.hmc() if differentiable else kernels.random_walk()
    if isinstance(path, Levels):
        # Against a level particles mix slowly, and a mixture fitted to them would bias the run.
        family, fits = _student(dimension), num_particles >= _PARTICLES_PER_DIMENSION * dimension
    else:
        family = density(dimension, num_particles)
        fits = _num_components(dimension, num_particles) > 1
    return kernels.mixture(local, kernels.independent(family)) if fits else local


def move(
    path: Path,
    kernel: Kernel,
    layout: Layout,
    num_particles: int | None,
    earlier: Ending | None,
    num_devices: int,
) -> Move:
    """Waste-free if the particles split into chains, which adapt where mixing is unforeseeable."""
    kappa = _KAPPA if kernel.moves_discrete or isinstance(path, Levels) else None
    if earlier is not None:
        splits = earlier.num_chains < earlier.log_weights.size
        return (
            moves.waste_free(earlier.num_chains, kappa=kappa) if splits else moves.resample_move()
        )
    if num_particles is None or natural_num_chains(
        num_particles, kernel.chain_length(layout), num_devices
    ):
        return moves.waste_free(kappa=kappa)
    return moves.resample_move()


def max_stages(path: Path, layout: Layout) -> int:
    """Room for the stages that the path chooses, beyond those that it must take."""
    return _MAX_STAGES + path.min_stages(layout)


def density(dimension: int, num_particles: int) -> Family:
    """The richest density that the population can support."""
    count = _num_components(dimension, num_particles)
    if count < 2:
        return _student(dimension)
    return densities.mixture(count, degrees_of_freedom=16)


def _student(dimension: int) -> Family:
    return densities.student_t(max(8, dimension))


def _num_components(dimension: int, num_particles: int) -> int:
    parameters = dimension * (dimension + 3) // 2
    return min(_MAX_COMPONENTS, num_particles // (_PARTICLES_PER_PARAMETER * max(parameters, 5)))
