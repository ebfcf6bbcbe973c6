"""Particle marginal Metropolis-Hastings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax import kernels, paths
from smcjax.core.checks import check_count, check_key, is_traced
from smcjax.core.noise import keys_at
from smcjax.core.population import Particles, Point
from smcjax.core.pytree import PyTree
from smcjax.core.resampling import systematic
from smcjax.core.status import Flag, flags_of
from smcjax.kernels._protocol import Chains, Kernel
from smcjax.models.digest import digest_of
from smcjax.models.estimated import EstimatedModel
from smcjax.models.joint import layout_of
from smcjax.models.model import Model
from smcjax.models.tracing import entry_point
from smcjax.paths._tempering import Tempered
from smcjax.sampler import loop
from smcjax.sampler.api import Sampler
from smcjax.sampler.options import kernel_for
from smcjax.sampler.plan import Plan
from smcjax.sampler.reporting import reported
from smcjax.ssm._draws import Draws, constrained, last_of
from smcjax.ssm._mixing import doubts
from smcjax.ssm._outcomes import Report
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
        start: Distributions from which that run begins, in place of the prior. Or the `Draws` of an
            earlier call with this model and kernel, to go on from with a new key.

    Example:
        >>> import jax
        >>> from numpyro.distributions import Normal
        >>> from smcjax import ssm
        >>> def model_at(shift):
        ...     return ssm.Model(Normal, lambda x, t: Normal(x), lambda x, t: Normal(x + shift))
        >>> model = ssm.parameter_model(Normal(), model_at, [0.3, 1.2, 0.8])
        >>> ssm.pmmh(jax.random.key(0), model).draws.shape
        (1000, 8)
    """
    layout, key = layout_of(likelihood_of(model)), check_key(key)
    num_draws, num_chains = (
        check_count("num_draws", num_draws, minimum=2),
        check_count("num_chains", num_chains),
    )
    earlier = last_of(start, _Begun, layout, num_chains) if isinstance(start, Draws) else None
    flat = EstimatedModel.of(likelihood_of(model))
    kernel = kernel_for(flat, paths.tempering(), kernel or kernels.random_walk(), num_chains)
    warmup_key, key = jax.random.split(key)
    known = not any(map(is_traced, jax.tree.leaves((flat, kernel, earlier))))
    stamp = (
        np.frombuffer(bytes.fromhex(digest_of((flat.joint, kernel))), np.uint8) if known else None
    )
    before = earlier.stamp if earlier else None
    if stamp is not None and before is not None and not np.array_equal(stamp, before):
        raise ValueError(
            "start was drawn with other data, another filter or another kernel, so its estimates "
            "of the likelihood do not hold. Pass the same, or leave start out."
        )
    if earlier is None:
        plan = Sampler(model, _WARMUP_PARTICLES, start=start, refine=False)._plan
        earlier = _warm_up(plan, kernel, warmup_key, num_chains=num_chains)
    return reported(_run(flat, kernel, key, earlier._replace(stamp=stamp), num_draws=num_draws))


class _Begun(NamedTuple):
    """Chains in the posterior, each with the estimate that it was accepted with."""

    particles: Particles
    tuning: PyTree
    report: Report
    stamp: Array | np.ndarray | None = None  # of the model and the kernel, unless they were traced


@entry_point("num_chains")
def _warm_up(plan: Plan, kernel: Kernel, key: Array, num_chains: int) -> _Begun:
    state = loop.last_state(plan, key)
    population, num_nans = state._population, state._counts.nans
    tuning = kernel.tune(kernel.init(plan.model.layout, population.size), population)
    by_chain = population.thin(jnp.arange(population.size), population.size)
    origins = by_chain[systematic(state._key, population.weights[by_chain], num_chains)]
    flags = state._flags & int(Flag.NARROW_START)
    report = Report(state.status, flags, jnp.int32(-1), num_nans)
    return _Begun(population.particles.take(origins), tuning, report)


@entry_point("num_draws")
def _run(model: EstimatedModel, kernel: Kernel, key: Array, begun: _Begun, num_draws: int) -> Draws:
    def step(chains: Chains, key: Array) -> tuple[Chains, Point]:
        chains = kernel.step(key, chains, model, Tempered(jnp.ones(())))
        return chains, chains.particles.point

    first = Chains.start(begun.particles, begun.tuning)
    chains, points = jax.lax.scan(step, first, keys_at(key, jnp.arange(num_draws)))
    num_nans = begun.report.num_nans + chains.counts.nans
    flags = begun.report.flags | doubts(points) | flags_of((num_nans != 0, Flag.NAN_LIKELIHOOD))
    return Draws(
        **vars(begun.report) | {"flags": flags, "num_nans": num_nans},
        draws=constrained(model, points),
        acceptance=chains.acceptance,
        paths=None,
        _last=begun._replace(particles=chains.particles, tuning=chains.tuning),
    )
