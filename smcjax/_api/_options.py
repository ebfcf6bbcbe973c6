"""Check a sampler's options and fill in the ones left out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax

from .. import estimators, kernels, paths
from .._backend import PyTree, Shards, cached_by_shape, check, check_fits
from .._models import FlatModel, Layout, bind, gradient_obstacle, reduced, traced
from .._results import FinalPopulation, Result
from .._running import first_state, next_state, stored_options
from .._sampler import (
    Algorithm,
    Backward,
    BatchMoments,
    Continuing,
    DensityFit,
    FoundStart,
    GivenStart,
    Laplace,
    Parts,
    Plan,
    Recorder,
    Records,
    Recycle,
    Refining,
    Start,
    Threaded,
    gains_from_threads,
    numbers_per_particle,
    population_size,
)
from ..densities import Family
from ..estimators import Recycling, VarianceEstimator, can_refine
from ..kernels import Discrete, Kernel, Transport
from ..moves import Move
from ..paths import DataTempering, Growing, Path, Tempering
from ..phases import Goals, Phase, default_parts, fewest_particles, first_rung
from . import _defaults as defaults
from ._continuing import check_same_memory, check_same_population, population_to_continue
from ._warming import warm_parts


class Named(NamedTuple):
    """The parts that a call names, any of which asks for a single pass."""

    path: Path | None = None
    move: Move | None = None
    kernel: Kernel | None = None
    start: PyTree = None
    recycle: Recycling | None = None


class Asked(NamedTuple):
    """The options that only the default has."""

    phases: Sequence[Phase] | None
    target_se: float | None
    target_ess: float | None


def choose_sampler(
    model: FlatModel,
    num_particles: int | None,
    named: Named,
    asked: Asked,
    refine: bool,
    checkpoint: str | None,
) -> Parts:
    """The sampler for a call: a single pass, importance sampling, or the four phases."""
    if num_particles is not None:
        num_particles = check.count("num_particles", num_particles, minimum=2)
    earlier = named.start if isinstance(named.start, Result) else None
    chosen = named if earlier is None else named._replace(start=None)
    part, option = (
        next((k for k, x in own._asdict().items() if x is not None), None)
        for own in (chosen, asked)
    )
    too_few = num_particles is not None and num_particles < fewest_particles(model)
    stored = stored_options(checkpoint)  # a file keeps its chains on any kind of device
    resumes = model.layout.discrete_sites and stored and "phases" not in stored
    sampled = model if part or model.estimated or too_few or resumes else reduced(model)
    obstacles = {  # to the default, and what to tell a call that asks something of it all the same
        f"which {part} replaces. Leave {part} out, or": part is not None,
        "which needs an exact likelihood. For this model,": model.estimated,
        "which cannot draw integers so large or so closely tied. For this model,": sampled is None,
        "but the checkpoint holds a single pass. To resume that,": resumes,
        "for which num_particles is too small. Leave it out, or": too_few,
    }
    if obstacle := next((text for text, holds in obstacles.items() if holds), None):
        if option:
            raise ValueError(
                f"{option} belongs to the default sampler, {obstacle} leave {option} out and "
                "choose the precision by num_particles."
            )
        return single_pass(model, num_particles, named, refine)
    goals = Goals.of(asked.target_se, asked.target_ess, refine)
    model = sampled or model
    rung = first_rung(
        model, asked.target_se, num_particles is not None, asked.phases is not None, stored
    )
    parts = default_parts(model, num_particles, goals, asked.phases or (), rung)
    return parts if earlier is None else warm_parts(parts, earlier)


def make_plan(
    parts: Parts,
    estimator: VarianceEstimator | None,
    max_stages: int | None,
    max_evaluations: float | None,
    record: Callable[..., PyTree] | None,
) -> Plan:
    """The plan of these parts, with the options that every sampler takes."""
    if max_evaluations is not None:
        max_evaluations = check.positive("max_evaluations", max_evaluations)
    elif parts.algorithm.portable:
        # One program serves every budget, so a resumed run rounds as an unbroken one does.
        max_evaluations = math.inf
    if max_stages is None:
        max_stages = defaults.max_stages(parts.path, parts.model.layout)
    if record is not None:
        parts = replace(parts, recorders=(*parts.recorders, Records(bind("record", record, ()))))
    plan = Plan(
        **vars(parts),
        estimator=estimator_for(parts.kernel, parts.num_chains < parts.num_particles, estimator),
        max_stages=check.count("max_stages", max_stages),
        max_evaluations=max_evaluations,
    )
    plan = traced(plan, _trace_a_stage)
    _check_parts_fit(plan)
    return replace(plan, algorithm=Threaded(plan.algorithm)) if gains_from_threads(plan) else plan


def _trace_a_stage(plan: Plan) -> None:
    """Take a stage on paper, which calls every function of the user's that the parts hold."""
    next_state(plan, first_state(plan, jax.random.key(0)))


def single_pass(flat: FlatModel, num_particles: int | None, named: Named, refine: bool) -> Parts:
    """The parts that follow one path once."""
    path, move, kernel, start, recycle = named
    layout, shards = flat.layout, flat.shards
    start = None if isinstance(start, str) and start == "prior" else start
    if path is None:
        path = paths.data_tempering() if isinstance(start, Result) else paths.tempering()
    check.instance("path", path, Path, "smcjax.paths.tempering()")
    path.check(layout)
    if recycle is not None:
        _check_recycling(recycle, path, layout, shards)
    if flat.estimated:
        _check_estimable(flat, path, start)
    earlier = population_to_continue(start, path, layout) if isinstance(start, Result) else None
    if earlier is not None:
        num_particles = num_particles or earlier.log_weights.size
    wanted = num_particles or population_size(layout.size)
    if move is not None:
        check.instance("move", move, Move, "smcjax.moves.waste_free()")
    own = move.kernel if move else None
    if own is not None:
        _check_own_kernel(own, flat, path, kernel)
    kernel = kernel_for(flat, path, own or kernel, wanted)

    chain_length = kernel.chain_length(layout)
    if move is None:
        sizes = num_particles, earlier, shards.count
        move = defaults.move(path, kernel, layout, *sizes, recycles=recycle is not None)
    num_particles = num_particles or move.default_num_particles(wanted, chain_length, shards.count)
    check_fits(num_particles, numbers_per_particle(layout), shards)
    num_chains = move.count_chains(num_particles, chain_length, shards.count)
    if earlier is not None:
        check_same_population(earlier, num_particles, num_chains, shards.count)

    refine = check.flag("refine", refine) and can_refine(num_particles, layout)
    family = defaults.density(layout.dimension, num_particles) if refine else None
    return Parts(
        model=replace(flat, with_gradient=kernel.needs_gradient),
        start=Start() if earlier else _start_for(flat, path, start),
        path=path,
        kernel=kernel,
        move=move,
        algorithm=algorithm_for(kernel, earlier, family, recycle),
        num_particles=num_particles,
        num_chains=num_chains,
        recorders=recorders_for(path, layout),
    )


def algorithm_for(
    kernel: Kernel,
    earlier: FinalPopulation | None = None,
    family: Family | None = None,
    recycle: Recycling | None = None,
) -> Algorithm:
    """SMC, within a wrapper for each thing that is asked of it. The family is for refinement."""
    transports = isinstance(kernel, Transport)
    algorithm: Algorithm = Backward(Algorithm()) if transports else Algorithm()
    if earlier is not None:
        algorithm = Continuing(algorithm, earlier)
    if family is not None:
        algorithm = Refining(algorithm, DensityFit(family, after_move=transports))
    return algorithm if recycle is None else Recycle(algorithm, recycle)


def recorders_for(path: Path, layout: Layout) -> tuple[Recorder, ...]:
    """Those that a path brings with it."""
    return (BatchMoments(path.min_stages(layout)),) if isinstance(path, DataTempering) else ()


def _check_estimable(model: FlatModel, path: Path, start: PyTree) -> None:
    whole = isinstance(path, Tempering) and path.final is None
    if not whole and not isinstance(path, DataTempering):
        raise ValueError(
            "The likelihood is an estimate, which is unbiased only at the power 1. Use "
            "smcjax.paths.tempering without final, or smcjax.paths.data_tempering."
        )
    if isinstance(start, Result):
        check_same_memory(start, model)


def _check_recycling(recycle: Recycling, path: Path, layout: Layout, shards: Shards) -> None:
    check.instance("recycle", recycle, Recycling, "smcjax.estimators.recycling()")
    if not isinstance(path, Tempering) or layout.discrete_sites:
        raise ValueError("recycle needs real parameters and smcjax.paths.tempering; leave it out.")
    if shards.count > 1:
        raise ValueError("recycle keeps every stage's particles on one device; leave out mesh.")


def _check_own_kernel(own: Kernel, model: FlatModel, path: Path, kernel: Kernel | None) -> None:
    if kernel is not None:
        raise ValueError("This move brings its own kernel; leave kernel out.")
    if own.needs_gradient:
        remedy = "use smcjax.moves.waste_free()"
        if not model.dimension:
            raise ValueError(f"move needs real parameters, but all are discrete; {remedy}.")
        _check_gradient(model, "move", remedy)
    if isinstance(own, Transport) and isinstance(path, Growing):
        raise ValueError("A growing path has extend as its forward kernel; use another move.")


def kernel_for(model: FlatModel, path: Path, kernel: Kernel | None, num_particles: int) -> Kernel:
    """The user's kernel, joined by one for integers if need be, or else the default."""
    if kernel is None:
        if not model.dimension:
            return Discrete()
        differentiable = not model.estimated and not gradient_obstacle(model.joint)
        kernel = defaults.kernel(path, model.dimension, num_particles, differentiable)
    check.instance("kernel", kernel, Kernel, "smcjax.kernels.random_walk()")
    if kernel.needs_gradient:
        _check_gradient(model, "kernel", remedy="use smcjax.kernels.random_walk()")
    if model.layout.discrete_sites and not kernel.moves_discrete:
        return kernels.cycle(kernel, Discrete())
    return kernel


def estimator_for(
    kernel: Kernel, has_chains: bool, estimator: VarianceEstimator | None
) -> VarianceEstimator:
    """The user's estimator, or the one that suits the kernel and the move."""
    if estimator is None and not has_chains:
        return estimators.genealogy()
    if estimator is None:
        return estimators.geyer() if kernel.reversible else estimators.tukey_hanning()
    check.instance("variance_estimator", estimator, VarianceEstimator, "smcjax.estimators.geyer()")
    return estimator


def _start_for(model: FlatModel, path: Path, start: PyTree) -> Start:
    if start is not None and not isinstance(path, Tempering):
        raise ValueError(
            "Only smcjax.paths.tempering can begin at a distribution other than the prior. For "
            "data tempering, fit the first observations with this start, then go on from that "
            "run with start=result."
        )
    if isinstance(start, FoundStart):
        return start
    if isinstance(start, str):
        check.choice("start", start, ["prior", "laplace"])
        if discrete := model.layout.discrete_sites:
            raise ValueError(
                f'start="laplace" needs real parameters, but {discrete[0].name!r}'
                " is discrete; start from the prior or from a distribution."
            )
        _check_gradient(model, 'start="laplace"', remedy="give start a distribution")
        return Laplace()
    if start is not None:
        return GivenStart.matching(model, start)
    if improper := [site.name for site in model.layout.sites if not site.proper]:
        raise ValueError(
            f"The prior of {', '.join(map(repr, improper))} is improper or lacks sample, so no "
            "particle can be drawn from it. Name no path, move, kernel or start; or pass "
            'start="laplace" or a distribution to start from; or use a proper prior.'
        )
    return Start()


def _check_gradient(model: FlatModel, option: str, remedy: str) -> None:
    if model.estimated:
        raise ValueError(f"{option} needs gradients, but the likelihood is an estimate; {remedy}.")
    if obstacle := gradient_obstacle(model.joint):
        raise ValueError(
            f"{option} needs gradients, but JAX cannot differentiate the model; {remedy}. "
            f"JAX said: {obstacle}"
        )


@cached_by_shape
def _check_parts_fit(plan: Plan) -> None:
    """Parts refuse a population that does not suit them as they start, so start them on paper."""

    def start_parts(plan: Plan) -> None:
        plan.estimator.track(plan.num_particles, plan.num_chains, plan.shards)
        tuning = plan.kernel.init(plan.model.layout, plan.num_particles)
        if recycle := plan.wrapper(Recycle):
            recycle.request.check(plan.num_particles, len(plan.kernel.proposals(tuning)))

    jax.eval_shape(start_parts, plan)
