"""Check a sampler's options and fill in the ones left out."""

import jax

from smcjax import estimators, kernels, moves, paths
from smcjax.core.checks import check_count, check_instance
from smcjax.core.chunks import default_chunk_size
from smcjax.core.pytree import cached_by_shape
from smcjax.estimators._protocol import VarianceEstimator
from smcjax.kernels._protocol import Kernel
from smcjax.models.flat import FlatModel
from smcjax.models.joint import Joint, gradient_obstacle, layout_of
from smcjax.models.model import Model
from smcjax.moves._protocol import Move
from smcjax.moves._waste_free import natural_num_chains
from smcjax.paths._protocol import Path
from smcjax.sampler.loop import Loop

_NUM_PARTICLES = 64_000
_MAX_ELEMENTS = 2**25  # the default population shrinks to keep particles x dimension below this


def build_loop(
    model: Model,
    num_particles: int | None,
    path: Path | None,
    move: Move | None,
    kernel: Kernel | None,
    estimator: VarianceEstimator | None,
    max_stages: int,
    chunk_size: int | None,
) -> Loop:
    """The loop that `Sampler`'s options describe."""
    check_instance("model", model, Model, "smcjax.Model(...) or smcjax.from_numpyro(...)")
    path = paths.tempering() if path is None else path
    check_instance("path", path, Path, "smcjax.paths.tempering()")
    kernel = _kernel_for(model._joint, kernel)
    chunk_size = check_count(
        "chunk_size", default_chunk_size() if chunk_size is None else chunk_size
    )
    flat = FlatModel(model._joint, layout_of(model._joint), chunk_size, kernel.needs_gradient)

    chain_length = kernel.chain_length(flat.dimension)
    if num_particles is not None:
        num_particles = check_count("num_particles", num_particles, minimum=2)
    if move is None:
        splits = num_particles is None or natural_num_chains(num_particles, chain_length)
        move = moves.waste_free() if splits else moves.resample_move()
    check_instance("move", move, Move, "smcjax.moves.waste_free()")
    if num_particles is None:
        wanted = min(_NUM_PARTICLES, _MAX_ELEMENTS // flat.dimension)
        num_particles = move.default_num_particles(wanted, chain_length)
    num_chains = move.count_chains(num_particles, chain_length)

    if estimator is None:
        estimator = estimators.geyer() if num_chains < num_particles else estimators.genealogy()
    check_instance("variance_estimator", estimator, VarianceEstimator, "smcjax.estimators.geyer()")
    max_stages = check_count("max_stages", max_stages)
    loop = Loop(flat, path, move, kernel, estimator, num_particles, num_chains, max_stages)
    _check_parts_fit(loop)
    return loop


def _kernel_for(joint: Joint, kernel: Kernel | None) -> Kernel:
    if kernel is None:
        return kernels.random_walk() if gradient_obstacle(joint) else kernels.hmc()
    check_instance("kernel", kernel, Kernel, "smcjax.kernels.random_walk()")
    if kernel.needs_gradient and (obstacle := gradient_obstacle(joint)):
        raise ValueError(
            "kernel needs gradients, but JAX cannot differentiate the model; use "
            f"smcjax.kernels.random_walk(). JAX said: {obstacle}"
        )
    return kernel


@cached_by_shape
def _check_parts_fit(loop: Loop) -> None:
    """Parts refuse a population that does not suit them as they start, so start them on paper."""
    jax.eval_shape(lambda part: part.init(loop.model.dimension, loop.num_particles), loop.kernel)
    jax.eval_shape(lambda part: part.track(loop.num_particles, loop.num_chains), loop.estimator)
