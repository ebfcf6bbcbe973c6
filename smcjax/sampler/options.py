"""Check a sampler's options and fill in the ones left out."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import Mesh

from smcjax import estimators, kernels, paths
from smcjax.core.checks import check_choice, check_count, check_flag, check_instance, check_positive
from smcjax.core.memory import check_fits
from smcjax.core.pytree import PyTree, cached_by_shape
from smcjax.core.shards import Shards
from smcjax.densities._laplace import Laplace
from smcjax.estimators._protocol import VarianceEstimator
from smcjax.estimators._recycling import Recycling
from smcjax.estimators._refinement import can_refine
from smcjax.kernels._discrete import Discrete
from smcjax.kernels._protocol import Kernel
from smcjax.kernels._transport import Transport
from smcjax.models.estimated import EstimatedModel, Estimator
from smcjax.models.flat import FlatModel, StartRequest
from smcjax.models.joint import Layout, gradient_obstacle
from smcjax.models.model import Model
from smcjax.models.start import FoundStart, GivenStart
from smcjax.models.tracing import traced
from smcjax.moves._protocol import Move
from smcjax.paths._data import DataTempering
from smcjax.paths._growing import Growing
from smcjax.paths._protocol import Path
from smcjax.paths._tempering import Tempering
from smcjax.sampler import defaults, loop, phased
from smcjax.sampler.going_on import check_same_population, ending_to_go_on_from
from smcjax.sampler.opening import first_state
from smcjax.sampler.plan import Plan
from smcjax.sampler.result import Result


def make_plan(
    model: Model,
    num_particles: int | None,
    *,
    path: Path | None,
    move: Move | None,
    kernel: Kernel | None,
    start: PyTree,
    phases: Sequence[Any] | None,
    target_se: float | None,
    target_ess: float | None,
    refine: bool,
    recycle: Recycling | None,
    estimator: VarianceEstimator | None,
    max_stages: int | None,
    max_evaluations: float | None,
    chunk_size: int | None,
    mesh: Mesh | None,
) -> Plan:
    """The plan that `Sampler`'s options describe."""
    flat = _flattened(model, chunk_size, mesh)
    if num_particles is not None:
        num_particles = check_count("num_particles", num_particles, minimum=2)
    if max_evaluations is not None:
        max_evaluations = check_positive("max_evaluations", max_evaluations)
    named: dict[str, Any] = {
        "path": path,
        "move": move,
        "kernel": kernel,
        "start": start,
        "recycle": recycle,
    }
    if all(x is None for x in named.values()) and phased.suits(flat, num_particles):
        parts = phased.parts(flat, num_particles, phases or (), refine, target_se, target_ess)
        parts |= dict.fromkeys(["start", "earlier", "refiner", "recycling"])
        # One program serves every budget, so a resumed run rounds as an unbroken one does.
        max_evaluations = math.inf if max_evaluations is None else max_evaluations
    else:
        _check_unphased(flat, named, phases=phases, target_se=target_se, target_ess=target_ess)
        parts = single_pass(flat, num_particles, refine=refine, **named)
    if max_stages is None:
        max_stages = defaults.max_stages(parts["path"], flat.layout)
    has_chains = parts["num_chains"] < parts["num_particles"]
    plan = Plan(
        **parts,
        estimator=estimator_for(parts["kernel"], has_chains, estimator),
        max_stages=check_count("max_stages", max_stages),
        max_evaluations=max_evaluations,
    )
    plan = traced(plan, rehearse)
    _check_parts_fit(plan)
    return plan


def rehearse(plan: Plan) -> None:
    """Take a stage on paper, which calls every function of the user's that the parts hold."""
    loop.advance(plan, first_state(plan, jax.random.key(0)))


def _flattened(model: Model, chunk_size: int | None, mesh: Mesh | None) -> FlatModel:
    makers = "smcjax.Model(...) or smcjax.from_numpyro(...) (a simulator goes to smcjax.abc.sample)"
    check_instance("model", model, Model, makers)
    kind: type[FlatModel] = EstimatedModel if isinstance(model._joint, Estimator) else FlatModel
    return kind.of(model._joint, chunk_size, Shards.of(mesh))


def _check_unphased(model: FlatModel, named: dict[str, Any], **options: Any) -> None:
    given = [name for name, value in options.items() if value is not None]
    if not given:
        return
    if others := [name for name, value in named.items() if value is not None]:
        cause = f"which {others[0]} replaces. Leave {others[0]} out, or"
    elif model.estimated or model.layout.discrete_sites:
        cause = "which needs real parameters and an exact likelihood. For this model,"
    else:
        cause = "for which num_particles is too small, or not round. Leave it out, or"
    raise ValueError(
        f"{given[0]} belongs to the default sampler, {cause} leave {given[0]} out and choose the "
        "precision by num_particles."
    )


def single_pass(
    flat: FlatModel,
    num_particles: int | None,
    *,
    start: PyTree,
    refine: bool,
    path: Path | None = None,
    move: Move | None = None,
    kernel: Kernel | None = None,
    recycle: Recycling | None = None,
) -> dict[str, Any]:
    """The fields of a `Plan` that follows one path once."""
    layout, shards = flat.layout, flat.shards
    start = None if isinstance(start, str) and start == "prior" else start
    if path is None:
        path = paths.data_tempering() if isinstance(start, Result) else paths.tempering()
    check_instance("path", path, Path, "smcjax.paths.tempering()")
    path.check(layout)
    if recycle is not None:
        _check_recycling(recycle, path, layout, shards)
    if flat.estimated:
        _check_estimable(path, start)
    earlier = ending_to_go_on_from(start, path, layout) if isinstance(start, Result) else None
    if earlier is not None:
        num_particles = num_particles or earlier.log_weights.size
    wanted = num_particles or defaults.num_particles(layout.size)
    if move is not None:
        check_instance("move", move, Move, "smcjax.moves.waste_free()")
    own = move.kernel if move else None
    if own is not None:
        _check_own_kernel(own, flat, path, kernel)
    kernel = kernel_for(flat, path, own or kernel, wanted)

    chain_length = kernel.chain_length(layout)
    if move is None:
        move = defaults.move(path, kernel, layout, num_particles, earlier, shards.count)
    num_particles = num_particles or move.default_num_particles(wanted, chain_length, shards.count)
    check_fits(num_particles, defaults.numbers_per_particle(layout), shards)
    num_chains = move.count_chains(num_particles, chain_length, shards.count)
    if earlier is not None:
        check_same_population(earlier, num_particles, num_chains, shards.count)

    refine = check_flag("refine", refine) and can_refine(num_particles, layout)
    return {
        "model": dataclasses.replace(flat, with_gradient=kernel.needs_gradient),
        "path": path,
        "move": move,
        "kernel": kernel,
        "start": None if earlier else _start_for(flat, path, start),
        "earlier": earlier,
        "refiner": defaults.density(layout.dimension, num_particles) if refine else None,
        "recycling": recycle,
        "num_particles": num_particles,
        "num_chains": num_chains,
    }


def _check_estimable(path: Path, start: PyTree) -> None:
    whole = isinstance(path, Tempering) and path.final is None
    if not whole and not isinstance(path, DataTempering):
        raise ValueError(
            "The likelihood is an estimate, which is unbiased only at the power 1. Use "
            "smcjax.paths.tempering without final, or smcjax.paths.data_tempering."
        )
    if isinstance(start, Result):
        raise ValueError(
            "The likelihood is an estimate, which a result does not keep, so no run can go on from "
            "it. Fit all the observations in one run."
        )


def _check_recycling(recycle: Recycling, path: Path, layout: Layout, shards: Shards) -> None:
    check_instance("recycle", recycle, Recycling, "smcjax.estimators.recycling()")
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
    check_instance("kernel", kernel, Kernel, "smcjax.kernels.random_walk()")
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
    check_instance("variance_estimator", estimator, VarianceEstimator, "smcjax.estimators.geyer()")
    return estimator


def _start_for(model: FlatModel, path: Path, start: PyTree) -> StartRequest | None:
    if start is not None and not isinstance(path, Tempering):
        raise ValueError(
            "Only smcjax.paths.tempering can begin at a distribution other than the prior. For "
            "data tempering, fit the first observations with this start, then go on from that "
            "run with start=result."
        )
    if isinstance(start, FoundStart):
        return start
    if isinstance(start, str):
        check_choice("start", start, ["prior", "laplace"])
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
            "particle can be drawn from it. Name no path, move, kernel or start, which suits a "
            'model with real parameters; or pass start="laplace" or a distribution to start from; '
            "or use a proper prior."
        )
    return None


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
        if plan.recycling is not None:
            plan.recycling.check(plan.num_particles, len(plan.kernel.proposals(tuning)))

    jax.eval_shape(start_parts, plan)
