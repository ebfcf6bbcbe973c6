"""What a single pass uses when it is not told. docs/benchmarks.md gives the measurements."""

from .. import densities, kernels, moves
from .._models import Layout
from .._results import FinalPopulation
from ..densities import Family
from ..kernels import Kernel
from ..moves import Move, natural_num_chains
from ..paths import Levels, Path

_MAX_STAGES = 1000

_PARTICLES_PER_DIMENSION = 100  # of a single Student t
_KAPPA = 10
# Independent proposals are fitted to the last chains, so a tail that those missed stays missed. It
# takes very long chains to find it again, and to stay in it for as long as its mass demands.
_INDEPENDENT_KAPPA, _INDEPENDENT_GROWTH = 50, 128
_MAX_COMPONENTS = 6
_PARTICLES_PER_PARAMETER = 10  # of a mixture component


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
    earlier: FinalPopulation | None,
    num_devices: int,
    recycles: bool,
) -> Move:
    """Waste-free if the particles split into chains, which adapt where mixing is unforeseeable."""
    kappa = _KAPPA if kernel.moves_discrete or isinstance(path, Levels) else None
    if earlier is not None:
        splits = earlier.num_chains < earlier.log_weights.size
        return (
            moves.waste_free(earlier.num_chains, kappa=kappa) if splits else moves.resample_move()
        )
    length = kernel.chain_length(layout)
    if num_particles is not None:
        if not (count := natural_num_chains(num_particles, length, num_devices)):
            return moves.resample_move()
        length = num_particles // count
    if kernel.local or recycles:  # recycling weighs the tails by importance, in buffers of set size
        return moves.waste_free(kappa=kappa)
    kappa = min(_INDEPENDENT_KAPPA, length)  # no chain spans many more times than it keeps states
    return moves.waste_free(kappa=kappa, max_length=_INDEPENDENT_GROWTH * length)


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
