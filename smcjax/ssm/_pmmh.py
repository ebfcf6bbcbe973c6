"""Particle marginal Metropolis-Hastings."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import kernels, paths
from .._api import Sampler, kernel_for
from .._backend import Derivative, PyTree, as_threefry, check, is_traced, keys_at, pytree
from .._core import Flag, Particles, Point, flags_of, systematic
from .._models import EstimatedModel, Function, Model, digest_of, entry_point, layout_of, model_of
from .._results import reported
from .._running import last_state
from .._sampler import Plan
from ..kernels import Chains, Kernel, Stage
from ..paths import Tempered
from ._draws import Draws, constrained, doubts, last_of
from ._feynman_kac import optional
from ._filter_choice import NUM_PROBES, chosen_filter
from ._origins import with_model
from ._outcomes import Report
from ._parameters import FilterChoice, FilterLikelihood, likelihood_of
from ._scan import Cloud, Generation
from ._series import at
from ._smoothing import trace_back

_WARMUP_PARTICLES = 1000


def pmmh(
    key: Array,
    model: Model,
    num_draws: int = 1000,
    num_chains: int = 8,
    *,
    kernel: Kernel | None = None,
    start: PyTree = None,
    keep: Callable[[PyTree], PyTree] | None = None,
) -> Draws:
    """Metropolis-Hastings on the parameters, with a filter's estimate as the likelihood.

    A tempered SMC run of 1,000 particles starts the chains in the posterior and adapts the proposal
    to it, so there is no burn-in to drop. Unless the model names its particles, an eager call
    repeats that run with better filters, until one is quiet throughout the posterior.

    Args:
        key: A JAX random key of either style.
        model: From `parameter_model`.
        num_draws: From each chain.
        num_chains: They run side by side.
        kernel: One from `smcjax.kernels` that needs no gradient. By default a random walk, mixed
            with independent proposals if there are few parameters.
        start: Distributions from which that run begins, in place of the prior. Or the `Draws` of an
            earlier call with this model and kernel, to go on from with a new key.
        keep: `keep(path)` is what to store of each draw's path of states, in `paths`.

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
    layout, key = layout_of(likelihood_of(model)), check.key(key)
    num_draws = check.count("num_draws", num_draws, minimum=2)
    num_chains = check.count("num_chains", num_chains)
    earlier = None
    if isinstance(start, Draws):
        earlier = last_of(start, _MetropolisState, layout, num_chains)
    flat = EstimatedModel.of(likelihood_of(model))
    kernel = _kernel(flat, kernel, earlier)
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
        earlier = _started(warmup_key, likelihood_of(model), kernel, start, num_chains)
    joint = likelihood_of(model).using(earlier.choice)
    flat = EstimatedModel.of(joint if keep is None else _WithPaths(**vars(joint)))
    inputs = kernel, key, earlier._replace(stamp=stamp), optional("keep", keep)
    draws = _run(flat, *inputs, num_draws=num_draws)
    return reported(with_model(draws, model))


@pytree
class _WithPaths(FilterLikelihood):
    """Each estimate comes with a path from its filter, and chains accept the two together.

    Reference: Andrieu, Doucet and Holenstein, "Particle Markov chain Monte Carlo methods".
    """

    def estimate(self, key: Array, value: PyTree) -> tuple[Array, Cloud]:
        """The cloud holds that path in place of its particles."""

        def record(cloud: Cloud, ancestors: Array) -> tuple[Array, Generation]:
            return cloud.unless_failed(cloud.log_increment), Generation._of(cloud, ancestors)

        scan, (key, path_key) = self.scan_at(value), jax.random.split(as_threefry(key))
        cloud, (terms, history) = scan.run(key, self.steps, record)
        states = trace_back(path_key, scan.process, self.steps, history, 1, "genealogy")[0]
        return terms, cloud._replace(particles=at(states, (slice(None), 0)))

    def kept(self, memory: Cloud) -> PyTree:
        return self.packed(memory).particles


class _MetropolisState(NamedTuple):
    """Chains in the posterior, each with the estimate that it was accepted with."""

    particles: Particles
    tuning: PyTree
    report: Report
    stamp: Array | np.ndarray | None = None  # of the model and the kernel, unless they were traced
    choice: FilterChoice | None = None


def _kernel(
    model: EstimatedModel, named: Kernel | None, earlier: _MetropolisState | None
) -> Kernel:
    """Chains that began with a plain random walk go on with one."""
    kernel = kernel_for(model, paths.tempering(), named, _WARMUP_PARTICLES)
    tuning = jax.eval_shape(lambda: kernel.init(model.layout, _WARMUP_PARTICLES))
    if named or not earlier or _are_alike(tuning, earlier.tuning):
        return kernel
    return kernel_for(model, paths.tempering(), kernels.random_walk(), _WARMUP_PARTICLES)


def _are_alike(*trees: PyTree) -> bool:
    return len(set(map(jax.tree.structure, trees))) == 1


def _started(
    key: Array, joint: FilterLikelihood, kernel: Kernel, start: PyTree, num_chains: int
) -> _MetropolisState:
    def sampled(choice: FilterChoice) -> tuple[_MetropolisState, Point]:
        model = model_of(joint.using(choice))
        plan = Sampler(model, _WARMUP_PARTICLES, start=start, refine=False)._plan
        return _warm_up(plan, kernel, key, num_chains=num_chains)

    chains, choice, trial = chosen_filter(jax.random.fold_in(key, 1), joint, sampled)
    flags = chains.report.flags | trial.flags
    return chains._replace(report=replace(chains.report, flags=flags), choice=choice)


@entry_point("num_chains")
def _warm_up(
    plan: Plan, kernel: Kernel, key: Array, num_chains: int
) -> tuple[_MetropolisState, Point]:
    """NaN weights far out in the prior say nothing of the posterior, so the chains count afresh."""
    state = last_state(plan, key)
    population = state.population
    is_same = _are_alike(kernel, plan.kernel)
    tuning = state.tuning if is_same else kernel.init(plan.model.layout, population.size)
    tuning = kernel.tune(tuning, population)
    by_chain = population.thin(jnp.arange(population.size), population.size)
    origins = by_chain[systematic(state.key, population.weights[by_chain], num_chains)]
    flags = state.flags & int(Flag.NARROW_START)
    report = Report(state.status, flags, jnp.int32(-1), jnp.int32(0))
    draws = population.particles.take(systematic(state.key, population.weights, NUM_PROBES)).point
    return _MetropolisState(population.particles.take(origins), tuning, report), draws


@entry_point("num_draws", derivative=Derivative(reader=4))
def _run(
    model: EstimatedModel,
    kernel: Kernel,
    key: Array,
    start: _MetropolisState,
    keep: Function | None,
    num_draws: int,
) -> Draws:
    def step(chains: Chains, key: Array) -> tuple[Chains, PyTree]:
        chains = kernel.step(key, chains, Stage(model, Tempered(jnp.ones(()))))
        kept = keep and jax.vmap(keep.__call__, -1)(joint.states_from(chains.particles.memory))
        return chains, (chains.particles.point, kept)

    particles, joint = start.particles, likelihood_of(model.joint)
    if keep is None:
        particles = replace(particles, memory=None)
    elif particles.memory is None:  # a new filter's path serves until the chain first moves
        fresh, _ = model.evaluate(particles.position, particles, keys_at(key, jnp.int32(num_draws)))
        particles = replace(particles, memory=fresh.memory)
    first = Chains.start(particles, start.tuning)
    chains, (points, kept) = jax.lax.scan(step, first, keys_at(key, jnp.arange(num_draws)))
    num_nans = start.report.num_nans + chains.counts.nans
    flags = start.report.flags | doubts(points) | flags_of((num_nans != 0, Flag.NAN_LIKELIHOOD))
    return Draws(
        **vars(start.report) | {"flags": flags, "num_nans": num_nans},
        draws=constrained(model, points),
        acceptance=chains.acceptance,
        paths=kept,
        _last=start._replace(particles=chains.particles, tuning=chains.tuning),
    )
