"""The plan of a call that names no path, move, kernel or start."""

import math
from collections.abc import Sequence
from typing import Any

from smcjax import moves, phases
from smcjax.core.checks import check_count
from smcjax.core.memory import check_fits
from smcjax.kernels._guided import GuidedKernel
from smcjax.models.flat import FlatModel
from smcjax.models.hierarchy import ResolvedModel
from smcjax.models.joint import gradient_obstacle
from smcjax.moves._paced import Paced
from smcjax.moves._waste_free import natural_num_chains
from smcjax.paths._guided import GuidedTempering
from smcjax.sampler import defaults
from smcjax.sampler.goals import Goals
from smcjax.sampler.rounds import Rounds

_NUM_CHAINS, _MIN_CHAINS_EACH = 128, 16  # the second on a device
_CHAIN_LENGTH, _MIN_CHAIN_LENGTH, _SHORTEST_CHAIN = 100, 25, 8
_PARTICLES_PER_EFFECTIVE_DRAW = 3
_STEPS_FROM_PRIOR, _STEPS_SETTLING, _STEPS_FROM_REFERENCE = 5, 16, 16
_DIMENSIONS_PER_STEP = 12  # in settling, so that the states span every dimension


def suits(model: FlatModel, num_particles: int | None) -> bool:
    """Whether a density can be fitted to the model, and these particles make enough chains."""
    if model.estimated or model.layout.discrete_sites:
        return False
    if num_particles is None:
        return True
    count = natural_num_chains(num_particles, _CHAIN_LENGTH, model.shards.count) or 1
    enough = count >= _SHORTEST_CHAIN and num_particles >= 4 * model.dimension
    return enough and num_particles >= max(_SHORTEST_CHAIN * count, 100)


def parts(
    model: FlatModel,
    num_particles: int | None,
    named: Sequence[Any],
    refine: bool,
    target_se: float | None,
    target_ess: float | None,
) -> dict[str, Any]:
    """Those fields of a `Plan` that the phases settle."""
    find, fit, weigh, check = _completed(named)
    course = Rounds(find, fit, weigh, check, Goals.of(target_se, target_ess, refine))
    num_particles, num_chains = _population(model, num_particles, course.goals.ess)
    check_fits(num_particles, defaults.numbers_per_particle(model.layout), model.shards)
    smooth = not gradient_obstacle(model.joint)
    # A random walk needs about as many steps as there are dimensions to do what a trajectory does.
    slowness = 1 if smooth else 1 + model.dimension / 3
    settling = max(_STEPS_SETTLING, model.dimension // _DIMENSIONS_PER_STEP)
    move = Paced(
        **vars(moves.waste_free(num_chains)),
        steps_from_prior=round(slowness * _STEPS_FROM_PRIOR),
        steps_settling=round(slowness * settling),
        steps_from_reference=round(slowness * _STEPS_FROM_REFERENCE),
        steps_at_posterior=max(num_particles // num_chains, 2 * round(slowness * settling)),
    )
    fields: dict[str, Any] = vars(model) | {"with_gradient": smooth}
    return {
        "model": ResolvedModel(**fields),
        "path": GuidedTempering(find.ess_fraction, weigh.ess_fraction),
        "move": move,
        "kernel": GuidedKernel(smooth, num_chains // model.shards.count),
        "num_particles": num_particles,
        "num_chains": num_chains,
        "course": course,
    }


def _completed(named: Sequence[Any]) -> list[Any]:
    """The four phases in order, with the defaults for those that are not named."""
    usual = [phases.find(), phases.fit(), phases.weigh(), phases.check()]
    named = list(named) if isinstance(named, list | tuple) else [named]
    kinds = list(map(type, named))
    if len(set(kinds)) < len(kinds) or not set(kinds) <= set(map(type, usual)):
        raise TypeError(
            "phases must hold at most one each of smcjax.phases.find(), fit(), weigh() and "
            f"check(), not {named!r}."
        )
    return [named[kinds.index(type(x))] if type(x) in kinds else x for x in usual]


def _population(model: FlatModel, num_particles: int | None, target_ess: Any) -> tuple[int, int]:
    """The numbers of particles and of chains."""
    if not isinstance(target_ess, float):
        raise TypeError("target_ess sets array shapes, so it cannot be traced; pass a number.")
    needed, devices = math.ceil(_PARTICLES_PER_EFFECTIVE_DRAW * target_ess), model.shards.count
    if num_particles is not None:
        if num_particles < needed:
            raise ValueError(
                f"num_particles={num_particles} is too few to be worth target_ess={target_ess:g} "
                f"draws; leave it out, or use at least {needed}."
            )
        return num_particles, natural_num_chains(num_particles, _CHAIN_LENGTH, devices) or 1
    count = max(_NUM_CHAINS, _MIN_CHAINS_EACH * devices)
    count += -count % devices
    length = max(defaults.num_particles(model.dimension) // _NUM_CHAINS, _MIN_CHAIN_LENGTH)
    return check_count("num_particles", count * max(length, -(-needed // count))), count
