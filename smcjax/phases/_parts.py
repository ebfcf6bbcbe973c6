"""The parts and the sizes of a call that names none. docs/choosing.md gives the measurements."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from jax import Array

from .._backend import check, check_fits, on_cpu, on_mesh
from .._models import FlatModel, ResolvedModel, evaluation_bytes, gradient_obstacle
from .._sampler import MAX_ELEMENTS, Algorithm, Parts, Start, numbers_per_particle, population_size
from ..moves import ideal_num_chains, natural_num_chains, waste_free
from ._check import Check
from ._check import check as check_phase
from ._costly import DrawsThenChains, TemperedImportance
from ._find import Find, find
from ._fit import Fit, fit
from ._goals import Goals
from ._integer_kernel import IntegerKernel
from ._kernel import GuidedKernel
from ._move import ThinnedWasteFree
from ._path import GuidedTempering
from ._rounds import Rounds
from ._trimmed import Trimmed
from ._weigh import Weigh, weigh

Phase = Find | Fit | Weigh | Check

_NUM_CHAINS, _MIN_CHAINS_EACH = 128, 16  # the second on a device
_CHAIN_LENGTH, _MIN_CHAIN_LENGTH, _FEWEST = 100, 25, 8  # the last of chains, and of their states
WIDE_CHAINS, _WIDE_CHAIN_LENGTH = 1024, 32  # on each accelerator
_PARTICLES_PER_EFFECTIVE_DRAW = 3
_STEPS_FROM_PRIOR, _STEPS_SETTLING, _STEPS_FROM_REFERENCE = 5, 16, 16
_DIMENSIONS_PER_STEP = 12  # in settling, so that the states span every dimension
_MAX_FITTED_DIMENSION = 100  # for importance sampling
_FIT_SIZE, _FIT_SIZE_PER_DIMENSION = 500, 50  # effective draws, to which its proposals are fitted
_WIDEST_SLICE = 256
_THREADS = {1: 0, 2: 100e3, 4: 400e3, 8: 1.6e6}  # for so many bytes in one evaluation


def fewest_particles(model: FlatModel) -> int:
    """With fewer, there are not enough chains to fit a density to and to compare."""
    return max(100, 4 * model.dimension, _FEWEST * model.shards.count)


def suits_importance(model: FlatModel) -> bool:
    """Whether calls are dear, and a proposal can be fitted to draws from the prior on."""
    small = model.shards.mesh is None and model.dimension <= _MAX_FITTED_DIMENSION
    small = small and not model.layout.discrete_sites
    return small and model.joint.on_host and all(x.proper for x in model.layout.sites)


def suits_wide(model: FlatModel) -> bool:
    """Whether many short chains fit, on a device whose steps cost little more for being wide."""
    with on_mesh(model.shards.mesh):
        fits = WIDE_CHAINS * _WIDE_CHAIN_LENGTH * model.dimension <= MAX_ELEMENTS
        return fits and not on_cpu() and not model.joint.on_host


def default_parts(
    model: FlatModel,
    num_particles: int | None,
    goals: Goals,
    phases: Sequence[Phase],
    by_importance: bool,
    wide: bool,
) -> Parts:
    """The four phases, behind importance sampling if that is wanted."""
    algorithm: Algorithm
    algorithm = rounds = Rounds(Algorithm(), *_completed(phases), goals)
    length, num_chains = _chains(model, num_particles, wide, goals.ess)
    size, smooth = length * num_chains, not gradient_obstacle(model.joint)
    check_fits(size, numbers_per_particle(model.layout), model.shards)
    if by_importance:
        fit_size = max(
            _FIT_SIZE + _FIT_SIZE_PER_DIMENSION * model.dimension, (num_particles or 0) // 16
        )
        algorithm = DrawsThenChains(TemperedImportance(goals, fit_size), rounds)
    if num_particles and num_particles != size:
        algorithm = Trimmed(algorithm, num_particles)
    kernel = IntegerKernel if model.layout.discrete_sites else GuidedKernel
    return Parts(
        model=_sliced(ResolvedModel(**vars(replace(model, with_gradient=smooth))), num_chains),
        start=Start(),
        path=GuidedTempering(rounds.find.ess_fraction, rounds.weigh.ess_fraction),
        kernel=kernel(smooth, num_chains // model.shards.count),
        move=_move(model.dimension, smooth, length, num_chains),
        algorithm=algorithm,
        num_particles=size,
        num_chains=num_chains,
    )


def _completed(named: Sequence[Phase]) -> tuple[Find, Fit, Weigh, Check]:
    """The four phases in order, with the defaults for those that are not named."""
    usual = {type(x): x for x in (find(), fit(), weigh(), check_phase())}
    named = list(named) if isinstance(named, list | tuple) else [cast(Phase, named)]
    given = {type(x): x for x in named}
    if len(given) < len(named) or not given.keys() <= usual.keys():
        raise TypeError(
            "phases must hold at most one each of smcjax.phases.find(), fit(), weigh() and "
            f"check(), not {named!r}."
        )
    return cast(tuple[Find, Fit, Weigh, Check], tuple((usual | given).values()))


def _chains(
    model: FlatModel, num_particles: int | None, wide: bool, target_ess: float | Array
) -> tuple[int, int]:
    """Their length and their number, which hold at least the particles that are asked for."""
    if not isinstance(target_ess, float):
        raise TypeError("target_ess sets array shapes, so it cannot be traced; pass a number.")
    needed, devices = math.ceil(_PARTICLES_PER_EFFECTIVE_DRAW * target_ess), model.shards.count
    if num_particles is None:
        count = max(_NUM_CHAINS, _MIN_CHAINS_EACH * devices)
        length = max(population_size(model.dimension) // _NUM_CHAINS, _MIN_CHAIN_LENGTH)
        length, count = (
            (_WIDE_CHAIN_LENGTH, WIDE_CHAINS * devices)
            if wide
            else (length, count + -count % devices)
        )
        return max(length, -(-needed // count)), count
    if num_particles < needed:
        raise ValueError(
            f"num_particles={num_particles} is too few to be worth target_ess={target_ess:g} "
            f"draws; leave it out, or use at least {needed}."
        )
    check.shares("num_particles", num_particles, devices)
    count = natural_num_chains(num_particles, _CHAIN_LENGTH, devices) or 0
    if not _FEWEST <= count <= num_particles / _FEWEST:
        count = round(ideal_num_chains(num_particles, _CHAIN_LENGTH))
        count = count + -count % devices
    return max(-(-num_particles // count), _FEWEST), count


def _move(dimension: int, smooth: bool, length: int, num_chains: int) -> ThinnedWasteFree:
    # A random walk needs about as many steps as there are dimensions to do what a trajectory does.
    slowness = 1 if smooth else 1 + dimension / 3
    settling = round(slowness * max(_STEPS_SETTLING, dimension // _DIMENSIONS_PER_STEP))
    return ThinnedWasteFree(
        **vars(waste_free(num_chains)),
        steps_from_prior=round(slowness * _STEPS_FROM_PRIOR),
        steps_settling=settling,
        steps_from_reference=round(slowness * _STEPS_FROM_REFERENCE),
        steps_at_posterior=max(length, 2 * settling),
    )


def _sliced(model: FlatModel, num_chains: int) -> FlatModel:
    """Most batches are whole slices, so that each function of the model is compiled once."""
    size = math.ceil(num_chains / math.ceil(num_chains / _WIDEST_SLICE))
    work = evaluation_bytes(model.joint)
    count = max(count for count, least in _THREADS.items() if work >= least and size % count == 0)
    return replace(model, slice_size=size, num_threads=count)
