"""BlackJAX's adaptive tempered waste-free SMC, as one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.data import MissingInput
from benchmarks.harness import Contender
from benchmarks.problems.real import Logistic, logistic_terms


def random_walk(
    problem: Logistic, num_particles: int, num_chains: int, batch_size: int = 0
) -> Contender:
    """`batch_size` is BlackJAX's own option; 0, its default, evaluates all particles at once."""
    walk = _blackjax().mcmc.random_walk

    def step(key: jax.Array, state: Any, log_density: Any, factor: jax.Array) -> Any:
        return walk.build_additive_step()(key, state, log_density, walk.normal(factor))

    def tune(covariance: jax.Array) -> dict[str, Any]:
        return {"factor": jnp.linalg.cholesky(covariance) * 2.38 / len(covariance) ** 0.5}

    return _contender(problem, walk.init, step, tune, num_particles, num_chains, batch_size)


def hand_tuned(problem: Logistic, batch_size: int = 0) -> Contender:
    """20,000 particles in chains of 50, and HMC with 5 steps of 0.35."""
    hmc = _blackjax().mcmc.hmc

    def step(key: jax.Array, state: Any, log_density: Any, inverse_mass: jax.Array) -> Any:
        return hmc.build_kernel()(key, state, log_density, 0.35, inverse_mass, 5)

    def tune(covariance: jax.Array) -> dict[str, Any]:
        return {"inverse_mass": covariance}

    return _contender(problem, hmc.init, step, tune, 20_000, 400, batch_size)


def _blackjax() -> Any:
    try:
        import blackjax
        import blackjax.smc.waste_free
    except ImportError:
        raise MissingInput("BlackJAX is not installed: pip install '.[bench]'.") from None
    return blackjax


def _contender(
    problem: Logistic,
    init: Callable[..., Any],
    step: Callable[..., Any],
    tune: Callable[[jax.Array], dict[str, Any]],
    num_particles: int,
    num_chains: int,
    batch_size: int,
) -> Contender:
    blackjax = _blackjax()
    strategy = blackjax.smc.waste_free.waste_free_smc(num_particles, num_particles // num_chains)

    def run(key: jax.Array, signed_features: jax.Array, scale: jax.Array) -> dict[str, Any]:
        kernel = blackjax.smc.adaptive_tempered.build_kernel(
            lambda x: -0.5 * jnp.sum((x / scale) ** 2),
            lambda x: jnp.sum(logistic_terms(x, signed_features)),
            step,
            init,
            blackjax.smc.resampling.systematic,
            0.5,
            update_strategy=strategy,
            batch_size=batch_size,
        )

        def stage(carry: Any) -> Any:
            key, state, log_evidence, num_stages = carry
            key, stage_key = jax.random.split(key)
            centred = state.particles - state.weights @ state.particles
            shared = jax.tree.map(lambda x: x[None], tune((centred.T * state.weights) @ centred))
            state, info = kernel(stage_key, state, None, shared)
            return key, state, log_evidence + info.log_likelihood_increment, num_stages + 1

        key, draw_key = jax.random.split(key)
        draws = scale * jax.random.normal(draw_key, (num_particles, scale.size))
        start = key, blackjax.smc.tempered.init(draws), 0.0, 0
        _, state, log_evidence, num_stages = jax.lax.while_loop(
            lambda carry: carry[1].tempering_param < 1, stage, start
        )
        return {
            "log_evidence": log_evidence,
            "num_stages": num_stages,
            "particles": state.particles,
        }

    name = f"BlackJAX, batch_size={batch_size}" if batch_size else "BlackJAX"
    return Contender.compiled(name, run, *map(jnp.asarray, problem))
