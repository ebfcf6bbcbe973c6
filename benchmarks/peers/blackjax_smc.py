"""BlackJAX's adaptive tempered waste-free SMC with a random walk, as one compiled loop."""

from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.data import MissingInput
from benchmarks.harness import Contender
from benchmarks.problems import Logistic, logistic_terms


def contender(
    problem: Logistic, num_particles: int, num_chains: int, batch_size: int = 0
) -> Contender:
    """`batch_size` is BlackJAX's own option; 0, its default, evaluates all particles at once."""
    try:
        import blackjax
        from blackjax.mcmc import random_walk
        from blackjax.smc.waste_free import waste_free_smc
    except ImportError:
        raise MissingInput("BlackJAX is not installed: pip install '.[bench]'.") from None

    def walk(key: jax.Array, state: Any, log_density: Any, factor: jax.Array) -> Any:
        step = random_walk.build_additive_step()
        return step(key, state, log_density, random_walk.normal(factor))

    def run(key: jax.Array, signed_features: jax.Array, scale: jax.Array) -> dict[str, Any]:
        kernel = blackjax.smc.adaptive_tempered.build_kernel(
            lambda x: -0.5 * jnp.sum((x / scale) ** 2),
            lambda x: jnp.sum(logistic_terms(x, signed_features)),
            walk,
            random_walk.init,
            blackjax.smc.resampling.systematic,
            0.5,
            update_strategy=waste_free_smc(num_particles, num_particles // num_chains),
            batch_size=batch_size,
        )

        def stage(carry: Any) -> Any:
            key, state, log_evidence, num_stages = carry
            key, stage_key = jax.random.split(key)
            centred = state.particles - state.weights @ state.particles
            covariance = (centred.T * state.weights) @ centred
            factor = jnp.linalg.cholesky(covariance) * 2.38 / scale.size**0.5
            state, info = kernel(stage_key, state, None, {"factor": factor[None]})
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
