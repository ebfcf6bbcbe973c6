"""Check that a finished run can take in new data."""

from .._backend import is_traced
from .._models import FlatModel, Layout, Resumable
from .._results import FinalPopulation, Result
from ..paths import DataTempering, Path


def population_to_continue(result: Result, path: Path, layout: Layout) -> FinalPopulation:
    """The end of the run given as `start`. What is traced here, the new run checks as it begins."""
    if not isinstance(path, DataTempering):
        raise ValueError(
            "A run given as start goes on by smcjax.paths.data_tempering. Pass that, or for a warm "
            "start name no path, move, kernel or recycle."
        )
    result._check_single("start")
    old, new = result._layout.shapes, layout.shapes
    if result._layout.sites != layout.sites:
        raise ValueError(
            f"The run given as start has the parameters {old}, but the model has {new}; they must "
            "be the same, in type too."
        )
    if result._layout.num_observations is None:
        raise ValueError(
            "The run given as start had a scalar log-likelihood, so how many observations it saw "
            "is unknown. Fit it with a term for each observation."
        )
    if not is_traced(result.status) and not result.ok:
        raise ValueError(f"The run given as start did not finish: {result.message}")
    seen, last = result._final.num_observations, path.last(layout)
    if not is_traced(seen) and not is_traced(last) and int(seen) >= int(last):
        raise ValueError(
            f"The run given as start has seen {seen} observations, and the model offers {last}. "
            "It must hold the old observations followed by the new ones."
        )
    return result._final


def check_same_memory(result: Result, model: FlatModel) -> None:
    """An estimate of the likelihood goes on from what each particle kept of it."""
    result._check_single("start")
    joint, estimates = model.joint, result._final.estimates
    if estimates is None or not isinstance(joint, Resumable):
        raise ValueError(
            "The likelihood is an estimate, and the run given as start kept none to go on from. "
            "Only smcjax.ssm.smc2 does, by data tempering. Fit all the observations in one run."
        )
    if vars(estimates.settings) != vars(joint.settings):
        raise ValueError(
            "The filters of the run given as start have another number of particles, or a guide. "
            "Pass smc2 the same model, with the new observations after the old."
        )


def check_same_population(
    earlier: FinalPopulation, num_particles: int, num_chains: int, num_devices: int
) -> None:
    """A run that goes on keeps its particles in the same chains and blocks."""
    if num_devices != earlier.shards.count:
        raise ValueError(
            f"The run given as start was on {earlier.shards.count} devices, not {num_devices}. "
            "Pass a mesh of that size."
        )
    if (num_particles, num_chains) != (earlier.log_weights.size, earlier.num_chains):
        raise ValueError(
            f"The run given as start has {earlier.log_weights.size} particles in "
            f"{earlier.num_chains} chains, not {num_particles} in {num_chains}. Leave out "
            "num_particles and move, or match them to that run."
        )
