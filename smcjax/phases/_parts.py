"""The parts and the sizes of a call that names none."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from jax import Array

from .._backend import check, check_fits
from .._models import FlatModel, ResolvedModel, evaluation_seconds, gradient_obstacle
from .._reference import MAX_DENSE_DIMENSION
from .._sampler import MAX_ELEMENTS, Algorithm, Parts, Plan, Start, State, numbers_per_particle
from ..moves import ideal_num_chains, natural_num_chains, waste_free
from ._check import Check
from ._check import check as check_phase
from ._costly import DrawsThenChains, TemperedImportance
from ._find import Find, find
from ._fit import Fit, fit
from ._goals import Goals
from ._integer_kernel import IntegerKernel
from ._kernel import GuidedKernel
from ._ladder import FEW_CHAINS, USUAL_CHAINS, WIDE_CHAIN_LENGTH, WIDE_CHAINS, Rung
from ._move import ThinnedWasteFree
from ._path import GuidedTempering
from ._previous import Previous
from ._rounds import Rounds
from ._sample import states_to_span
from ._trimmed import Trimmed
from ._warm import Warm, warmed
from ._weigh import Weigh, weigh

Phase = Find | Fit | Weigh | Check

_MIN_CHAINS_EACH = 16  # on a device
_CHAIN_LENGTH, _MIN_CHAIN_LENGTH, _FEWEST = 100, 25, 8  # the last of chains, and of their states
_FEW_SCOUTS = 128
_FEW_STEPS = 6  # from the prior, in so many dimensions that no affordable number would keep the ESS
_PRECISE_DIMENSION, _MOST_GROWTH = 256, 5.0
_PARTICLES_PER_EFFECTIVE_DRAW = 3
_STEPS_FROM_PRIOR, _STEPS_SETTLING, _STEPS_FROM_REFERENCE = 5, 16, 16
_FIT_SIZE, _FIT_SIZE_PER_DIMENSION = 500, 50  # effective draws, to which its proposals are fitted
_NARROWEST_SLICE, _WIDEST_SLICE = 16, 256
_THREADS = {1: 0, 2: 6e-6, 4: 25e-6, 8: 100e-6}  # for so many seconds in one evaluation


def fewest_particles(model: FlatModel) -> int:
    """With fewer, there are not enough chains to fit a density to and to compare."""
    return max(100, 4 * model.dimension, _FEWEST * model.shards.count)


def default_parts(
    model: FlatModel, num_particles: int | None, goals: Goals, phases: Sequence[Phase], rung: Rung
) -> Parts:
    """The four phases, behind importance sampling if that is wanted."""
    algorithm: Algorithm
    length, num_chains = _chains(model, num_particles, rung, goals.ess)
    fewer = max(USUAL_CHAINS / num_chains, 1.0) if rung.num_chains == FEW_CHAINS else 1.0
    phases = phases if fewer == 1 else _for_few_chains(model.dimension, fewer)
    algorithm = rounds = Rounds(Algorithm(), *_completed(phases), goals, fewer)
    size, smooth = length * num_chains, not gradient_obstacle(model.joint)
    check_fits(size, numbers_per_particle(model.layout), model.shards)
    if rung.by_importance:
        fit_size = max(
            _FIT_SIZE + _FIT_SIZE_PER_DIMENSION * model.dimension, (num_particles or 0) // 16
        )
        fit_size = fit_size if model.joint.on_host else fit_size + -fit_size % num_chains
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


def with_warm_start(parts: Parts, previous: Previous) -> Parts:
    """The default's parts, beginning from an earlier run."""
    if isinstance(own := parts.algorithm, Trimmed):
        return replace(parts, algorithm=replace(own, inner=warmed(own.inner, previous)))
    return replace(parts, algorithm=warmed(own, previous))


def is_crowded(plan: Plan, state: State) -> bool:
    """Whether few chains are to weigh a posterior that has taken all their components."""
    rounds = plan.wrapper(Rounds)
    if rounds is None or rounds.chain_worth == 1 or not state.target.weighing:
        return False
    reference, model = state.target.reference, plan.model
    more = rounds.fit.capacity(model, USUAL_CHAINS) > rounds.fit.capacity(model, plan.num_chains)
    return more and bool(reference.count == reference.log_weights.size)


def on_top_rung(plan: Plan) -> Plan:
    """The same plan with the usual number of chains."""
    rounds, rung = plan.wrapper(Rounds), Rung(False, USUAL_CHAINS)
    assert rounds is not None
    parts = default_parts(plan.model, None, rounds.goals, (), rung)
    if warm := plan.wrapper(Warm):
        parts = with_warm_start(parts, replace(warm.previous, joint=None))
    return replace(plan, **vars(replace(parts, recorders=plan.recorders)))


def _for_few_chains(dimension: int, fewer: float) -> list[Phase]:
    """There are few scouts too, and an error that grows with the dimension will do."""
    growth = min(max(dimension / _PRECISE_DIMENSION, 1) ** 0.5, _MOST_GROWTH)
    usual = check_phase()
    coarse = {"max_steps": _FEW_STEPS} if dimension > MAX_DENSE_DIMENSION else {}
    rough = replace(usual, max_se=usual.max_se * growth, patience=usual.patience / fewer)
    return [find(num_scouts=_FEW_SCOUTS, **coarse), rough]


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
    model: FlatModel, num_particles: int | None, rung: Rung, target_ess: float | Array
) -> tuple[int, int]:
    """Their length and their number, which hold at least the particles that are asked for."""
    if not isinstance(target_ess, float):
        raise TypeError("target_ess sets array shapes, so it cannot be traced; pass a number.")
    needed, devices = math.ceil(_PARTICLES_PER_EFFECTIVE_DRAW * target_ess), model.shards.count
    if num_particles is None:
        count = max(rung.num_chains, _MIN_CHAINS_EACH * devices)
        count, length = count + -count % devices, _CHAIN_LENGTH
        if rung.num_chains >= WIDE_CHAINS:
            count, length = rung.num_chains * devices, WIDE_CHAIN_LENGTH
        elif model.dimension * USUAL_CHAINS * length > MAX_ELEMENTS:
            shortest = _MIN_CHAIN_LENGTH * (2 if rung.num_chains == FEW_CHAINS else 1)
            length = min(max(MAX_ELEMENTS // model.dimension // rung.num_chains, shortest), length)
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
    settling = round(slowness * max(_STEPS_SETTLING, states_to_span(dimension)))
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
    work = evaluation_seconds(model.joint)
    count = max(count for count, least in _THREADS.items() if work >= least and size % count == 0)
    while model.batch_size > 1 and count > 1 and size < count * _NARROWEST_SLICE:
        count //= 2  # narrower slices would fill no vector
    return replace(model, slice_size=size, num_threads=count, seconds=work)
