"""Check a sampler's options and fill in the ones left out."""

import dataclasses

import jax

from smcjax import estimators, moves, paths
from smcjax.core.checks import check_choice, check_count, check_flag, check_instance
from smcjax.core.chunks import default_chunk_size
from smcjax.core.pytree import PyTree, cached_by_shape
from smcjax.densities._laplace import Laplace
from smcjax.estimators._protocol import VarianceEstimator
from smcjax.estimators._recycling import Recycling
from smcjax.estimators._refinement import can_refine
from smcjax.kernels._protocol import Kernel
from smcjax.models.flat import FlatModel, StartRequest
from smcjax.models.joint import gradient_obstacle, layout_of
from smcjax.models.model import Model
from smcjax.models.start import GivenStart
from smcjax.moves._protocol import Move
from smcjax.moves._waste_free import natural_num_chains
from smcjax.paths._protocol import Path
from smcjax.sampler import defaults
from smcjax.sampler.loop import Loop


def build_loop(
    model: Model,
    num_particles: int | None,
    *,
    path: Path | None,
    move: Move | None,
    kernel: Kernel | None,
    start: PyTree,
    refine: bool,
    recycle: Recycling | None,
    estimator: VarianceEstimator | None,
    max_stages: int,
    chunk_size: int | None,
) -> Loop:
    """The loop that `Sampler`'s options describe."""
    check_instance("model", model, Model, "smcjax.Model(...) or smcjax.from_numpyro(...)")
    path = paths.tempering() if path is None else path
    check_instance("path", path, Path, "smcjax.paths.tempering()")
    if recycle is not None:
        check_instance("recycle", recycle, Recycling, "smcjax.estimators.recycling()")
    if num_particles is not None:
        num_particles = check_count("num_particles", num_particles, minimum=2)
    chunk_size = check_count(
        "chunk_size", default_chunk_size() if chunk_size is None else chunk_size
    )
    flat = FlatModel(model._joint, layout_of(model._joint), chunk_size, with_gradient=False)
    wanted = num_particles or defaults.num_particles(flat.dimension)
    kernel = _kernel_for(flat, kernel, wanted)

    chain_length = kernel.chain_length(flat.dimension)
    if move is None:
        splits = num_particles is None or natural_num_chains(num_particles, chain_length)
        move = moves.waste_free() if splits else moves.resample_move()
    check_instance("move", move, Move, "smcjax.moves.waste_free()")
    num_particles = num_particles or move.default_num_particles(wanted, chain_length)
    num_chains = move.count_chains(num_particles, chain_length)

    refine = check_flag("refine", refine) and can_refine(num_particles, flat.dimension)
    loop = Loop(
        model=dataclasses.replace(flat, with_gradient=kernel.needs_gradient),
        path=path,
        move=move,
        kernel=kernel,
        estimator=_estimator_for(kernel, num_chains < num_particles, estimator),
        start=_start_for(flat, start),
        refiner=defaults.density(flat.dimension, num_particles) if refine else None,
        recycling=recycle,
        num_particles=num_particles,
        num_chains=num_chains,
        max_stages=check_count("max_stages", max_stages),
    )
    _check_parts_fit(loop)
    return loop


def _kernel_for(model: FlatModel, kernel: Kernel | None, num_particles: int) -> Kernel:
    if kernel is None:
        return defaults.kernel(model.dimension, num_particles, not gradient_obstacle(model.joint))
    check_instance("kernel", kernel, Kernel, "smcjax.kernels.random_walk()")
    if kernel.needs_gradient:
        _check_gradient(model, "kernel", remedy="use smcjax.kernels.random_walk()")
    return kernel


def _estimator_for(
    kernel: Kernel, has_chains: bool, estimator: VarianceEstimator | None
) -> VarianceEstimator:
    if estimator is None and not has_chains:
        return estimators.genealogy()
    if estimator is None:
        return estimators.geyer() if kernel.reversible else estimators.tukey_hanning()
    check_instance("variance_estimator", estimator, VarianceEstimator, "smcjax.estimators.geyer()")
    return estimator


def _start_for(model: FlatModel, start: PyTree) -> StartRequest | None:
    if isinstance(start, str):
        check_choice("start", start, ["laplace"])
        _check_gradient(model, 'start="laplace"', remedy="give start a distribution")
        return Laplace()
    if start is not None:
        return GivenStart.matching(model, start)
    if model.layout.improper:
        raise ValueError(
            f"The prior of {', '.join(map(repr, model.layout.improper))} is improper, so no "
            'particle can be drawn from it. Pass start="laplace" or a distribution to start from, '
            "or use a proper prior."
        )
    return None


def _check_gradient(model: FlatModel, option: str, remedy: str) -> None:
    if obstacle := gradient_obstacle(model.joint):
        raise ValueError(
            f"{option} needs gradients, but JAX cannot differentiate the model; {remedy}. "
            f"JAX said: {obstacle}"
        )


@cached_by_shape
def _check_parts_fit(loop: Loop) -> None:
    """Parts refuse a population that does not suit them as they start, so start them on paper."""

    def start_parts(loop: Loop) -> None:
        loop.estimator.track(loop.num_particles, loop.num_chains)
        tuning = loop.kernel.init(loop.model.layout, loop.num_particles)
        if loop.recycling is not None:
            loop.recycling.check(loop.num_particles, len(loop.kernel.proposals(tuning)))

    jax.eval_shape(start_parts, loop)
