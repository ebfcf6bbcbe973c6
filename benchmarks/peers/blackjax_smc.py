"""BlackJAX's adaptive tempered and persistent samplers, each as one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.harness import Contender, required
from benchmarks.peers.flat import Flat

_LEAPFROG_STEPS = 5
_MAX_PERSISTENT_STAGES = 60
_PERSISTENT_ESS = 2.0  # in populations


class Kernel(NamedTuple):
    """A BlackJAX kernel, whose `step` takes the population's covariance and a step size."""

    name: str
    init: Callable[..., Any]
    step: Callable[..., Any]
    shape: Callable[[jax.Array], jax.Array]  # what it needs of the covariance
    step_size: float
    acceptance: float | None  # toward which the step size adapts between stages


def random_walk(adaptive: bool = False) -> Kernel:
    """The step size is in units of 2.38 / sqrt(d)."""
    walk = required("blackjax").mcmc.random_walk

    def step(key: jax.Array, state: Any, log_density: Any, shape: Any, step_size: Any) -> Any:
        return walk.build_additive_step()(key, state, log_density, walk.normal(step_size * shape))

    def factor(covariance: jax.Array) -> jax.Array:
        return jnp.linalg.cholesky(covariance) * 2.38 / len(covariance) ** 0.5

    return Kernel("random walk", walk.init, step, factor, 1.0, 0.25 if adaptive else None)


def hmc(adaptive: bool = False) -> Kernel:
    """5 steps of 0.35, as tuned by hand for sonar."""
    module = required("blackjax").mcmc.hmc

    def step(key: jax.Array, state: Any, log_density: Any, shape: Any, step_size: Any) -> Any:
        return module.build_kernel()(key, state, log_density, step_size, shape, _LEAPFROG_STEPS)

    return Kernel("HMC", module.init, step, lambda x: x, 0.35, 0.85 if adaptive else None)


def tempered(
    model: Flat, kernel: Kernel, num_particles: int, num_chains: int, batch_size: int = 0
) -> Contender:
    """Waste-free. `batch_size` is BlackJAX's own option; 0, its default, takes all at once."""
    smc, length = required("blackjax.smc"), num_particles // num_chains
    strategy = required("blackjax.smc.waste_free").waste_free_smc(num_particles, length)

    def run(key: jax.Array, model: Flat) -> dict[str, Any]:
        options = {"update_strategy": strategy, "batch_size": batch_size}
        advance = smc.adaptive_tempered.build_kernel(*_parts(model, kernel), 0.5, **options)

        def stage(key: jax.Array, state: Any, shared: Any, log_evidence: jax.Array) -> Any:
            state, info = advance(key, state, None, shared(state.weights))
            return state, info, log_evidence + info.log_likelihood_increment

        key, draw_key = jax.random.split(key)
        return _loop(key, kernel, stage, smc.tempered.init(model.draw(draw_key, num_particles)))

    name = f"BlackJAX, {kernel.name}" + (f", batch_size={batch_size}" if batch_size else "")
    return Contender.compiled(name, run, model)


def persistent(model: Flat, kernel: Kernel, num_particles: int, num_steps: int) -> Contender:
    """Persistent sampling, which reweights the particles of all earlier stages."""
    module = required("blackjax.smc.adaptive_persistent_sampling")

    def run(key: jax.Array, model: Flat) -> dict[str, Any]:
        advance = module.build_kernel(*_parts(model, kernel), _PERSISTENT_ESS)

        def stage(key: jax.Array, state: Any, shared: Any, _: jax.Array) -> Any:
            equal = jnp.full(num_particles, 1 / num_particles)
            state, info = advance(key, state, num_steps, shared(equal))
            return state, info, state.log_Z

        key, draw_key = jax.random.split(key)
        draws = model.draw(draw_key, num_particles)
        state = module.init(draws, model.log_likelihood, _MAX_PERSISTENT_STAGES)
        return _loop(key, kernel, stage, state, _MAX_PERSISTENT_STAGES)

    return Contender.compiled(f"BlackJAX persistent, {kernel.name}", run, model)


def _parts(model: Flat, kernel: Kernel) -> tuple[Any, ...]:
    resample = required("blackjax.smc.resampling").systematic
    return model.log_prior, model.log_likelihood, kernel.step, kernel.init, resample


def _loop(
    key: jax.Array, kernel: Kernel, stage: Callable[..., Any], state: Any, max_stages: int = 1000
) -> dict[str, Any]:
    """Tune the kernel to each population. A run that does not arrive has no evidence."""

    def advance(carry: Any) -> Any:
        key, state, log_evidence, step_size, num_stages = carry

        def shared(weights: jax.Array) -> dict[str, jax.Array]:
            centred = state.particles - weights @ state.particles
            shape = kernel.shape((centred.T * weights) @ centred)
            return {"shape": shape[None], "step_size": step_size[None]}

        key, stage_key = jax.random.split(key)
        moved, info, log_evidence = stage(stage_key, state, shared, log_evidence)
        if kernel.acceptance is not None:
            step_size *= jnp.exp(jnp.mean(info.update_info.acceptance_rate) - kernel.acceptance)
        return key, moved, log_evidence, step_size, num_stages + 1

    _, state, log_evidence, _, num_stages = jax.lax.while_loop(
        lambda carry: (carry[1].tempering_param < 1) & (carry[-1] < max_stages),
        advance,
        (key, state, jnp.zeros(()), jnp.array(kernel.step_size), 0),
    )
    log_evidence = jnp.where(state.tempering_param < 1, jnp.nan, log_evidence)
    return {"log_evidence": log_evidence, "num_stages": num_stages, "particles": state.particles}
