"""Particle marginal Metropolis-Hastings."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from smcjax import kernels
from smcjax.core.checks import check_count, check_key
from smcjax.core.noise import keys_at
from smcjax.core.population import Point
from smcjax.core.pytree import PyTree
from smcjax.core.resampling import systematic
from smcjax.core.status import Flag, flags_of
from smcjax.kernels._protocol import Chains, Kernel
from smcjax.models.model import Model
from smcjax.sampler import loop
from smcjax.sampler.api import Sampler
from smcjax.sampler.plan import Plan
from smcjax.sampler.reporting import reported
from smcjax.ssm._draws import Draws, constrained, doubts
from smcjax.ssm._parameters import likelihood_of

_WARMUP_PARTICLES = 1000


def pmmh(
    key: Array,
    model: Model,
    num_draws: int = 1000,
    num_chains: int = 8,
    *,
    kernel: Kernel | None = None,
    start: PyTree = None,
) -> Draws:
    """Metropolis-Hastings on the parameters, with a filter's estimate as the likelihood.

    A tempered SMC run of 1,000 particles starts the chains in the posterior and adapts the proposal
    to it, so there is no burn-in to drop.

    Args:
        key: A JAX random key of either style.
        model: From `parameter_model`.
        num_draws: From each chain.
        num_chains: They run side by side.
        kernel: One from `smcjax.kernels` that needs no gradient. By default a random walk with
            2.38^2 / d times the posterior's covariance, in the unconstrained space.
        start: Distributions from which that run begins, in place of the prior.
    """
    likelihood_of(model)
    sizes = check_count("num_draws", num_draws, minimum=2), check_count("num_chains", num_chains)
    warmup, chains = (
        Sampler(model, _WARMUP_PARTICLES, kernel=own, start=start, refine=False)._plan
        for own in (None, kernel or kernels.random_walk())
    )
    return reported(_run(warmup, chains.kernel, check_key(key), *sizes))


@functools.partial(jax.jit, static_argnames=("num_draws", "num_chains"))
def _run(plan: Plan, kernel: Kernel, key: Array, num_draws: int, num_chains: int) -> Draws:
    state = loop.last_state(plan, key)
    population, model = state._population, plan.model_in(state)
    draw_key, key = jax.random.split(state._key)

    def step(chains: Chains, key: Array) -> tuple[Chains, Point]:
        chains = kernel.step(key, chains, model, state._target)
        return chains, chains.particles.point

    tuning = kernel.tune(kernel.init(model.layout, population.size), population)
    by_chain = population.thin(jnp.arange(population.size), population.size)
    origins = by_chain[systematic(draw_key, population.weights[by_chain], num_chains)]
    first = Chains.start(population.particles.take(origins), tuning)
    chains, points = jax.lax.scan(step, first, keys_at(key, jnp.arange(num_draws)))
    num_nans = state._counts.nans + chains.counts.nans
    flags = doubts(points) | flags_of(
        (num_nans != 0, Flag.NAN_LIKELIHOOD), (chains.counts.uncovered > 0, Flag.NARROW_START)
    )
    draws = constrained(model, points)
    return Draws(state.status, flags, jnp.int32(-1), num_nans, draws, chains.acceptance, None)
