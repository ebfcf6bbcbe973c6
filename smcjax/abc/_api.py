"""The four ways to sample an ABC posterior."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from .. import moves
from .._backend import check, on_the_cpu, undifferentiated
from .._models import layout_of, users_errors
from .._results import reported
from .._running import FilePath, HostOptions, stored_options
from ..moves import Move
from ._importance import MAX_DIMENSION, ToleranceImportance
from ._kernels import HitKernel, bounded_one_hit
from ._model import Model, num_statistics
from ._population import PopulationMonteCarlo
from ._result import Result
from ._runs import make_plan, run, run_chains
from ._tolerances import Tolerances

Epsilon = float | Sequence[float | Array] | np.ndarray | Array

_ESS_FRACTION = 0.5
_MANY_STATISTICS = range(5, 201)
_APPROACH_PARTICLES = 500  # in the run that finds where chains begin


def sample(
    key: Array,
    model: Model,
    epsilon: Epsilon | None = None,
    num_particles: int = 1000,
    *,
    kernel: HitKernel | None = None,
    move: Move | None = None,
    ess_fraction: float = _ESS_FRACTION,
    max_simulations: float | None = None,
    max_stages: int | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    adjust: bool | None = None,
) -> Result:
    """Sample the ABC posterior, at a tolerance that falls to `epsilon` or as far as it can.

    By default it simulates from proposals fitted to the hits so far, and weights all hits under
    the mixture of those proposals. It runs Lee's ABC-SMC instead if the call names `kernel`,
    `move`, `mesh`, another `ess_fraction` or a schedule, or if the model has integers or over 30
    parameters.

    Without `epsilon` it spends the budget that it is given, and with neither it ends once more
    simulations no longer change the posterior. A run that stalls, or whose budget ends before
    `epsilon` is reached, returns its last finished population and warns.

    Args:
        key: A JAX random key of either style.
        model: From `smcjax.abc.Model`.
        epsilon: The final tolerance, or a whole decreasing schedule, whose first is reached by
            rejection.
        num_particles: The whole population. The default goes on until its hits are worth as many
            draws, or fewer if it is stopped before 100 simulations for each.
        kernel: `one_hit()`, `r_hit()` or `simple()`. By default the first, with a limit on a race.
        move: `smcjax.moves.resample_move` or `waste_free`. By default all particles step until
            their correlation with where they began is below 0.3.
        ess_fraction: Without a schedule, each tolerance keeps about this fraction of them.
        max_simulations: The most that are run, in all. Without it, a run stops at 10^8.
        max_stages: A run that needs more fails. By default 1,000 more than the schedule has.
        chunk_size: The most simulations that run at once. It changes the draws, not their law.
        mesh, max_seconds, checkpoint, progress: As for `smcjax.Sampler`.
        adjust: Whether to correct the particles by a linear regression on their summaries, which
            removes much of the tolerance's effect. The evidence and `distances` stay as they were.
            By default it does if there is no `epsilon`, and the default distance has 5 to 200
            statistics, with which a tolerance stays wide.

    Example:
        >>> import jax, numpyro.distributions as dist
        >>> from smcjax import abc
        >>> model = abc.Model(dist.Normal(), lambda key, x: x + jax.random.normal(key), 1.0)
        >>> result = abc.sample(jax.random.key(0), model, epsilon=0.1, num_particles=10_000)
        >>> print(f"{result.mean():.1f} {result.epsilon:.1f}")
        0.5 0.1

    Reference: Lee, Algorithm 2.
    """
    host = HostOptions.of(checkpoint, progress, max_seconds)
    obstacle = _obstacle_to_reuse(model, epsilon, kernel, move, ess_fraction, mesh)
    if adjust is None:
        many = model._joint.measure is None and num_statistics(model._joint) in _MANY_STATISTICS
        usual = many and epsilon is None and not obstacle
        adjust = bool(stored_options(host.checkpoint).get("adjust", usual)) and not obstacle
    if check.flag("adjust", adjust) and obstacle:
        raise ValueError(f"adjust needs the default sampler, which {obstacle} rules out.")
    kernel = bounded_one_hit() if kernel is None else kernel
    job = model, epsilon, num_particles, max_simulations, chunk_size, mesh
    parts: dict[str, Any] = {"kernel": kernel, "move": move, "ess_fraction": ess_fraction}
    parts |= {"max_stages": max_stages, "is_timed": max_seconds is not None}
    by_importance = partial(ToleranceImportance, adjust=adjust) if obstacle is None else None
    plan = make_plan(Tolerances, *job, **parts, by_importance=by_importance)
    return reported(run(plan, check.key(key), host))


def _obstacle_to_reuse(
    model: Model,
    epsilon: Epsilon | None,
    kernel: object,
    move: object,
    ess_fraction: object,
    mesh: Mesh | None,
) -> str | None:
    """What in a call needs a Markov kernel, if anything does."""
    check.instance("model", model, Model, "smcjax.abc.Model(...)")
    layout = layout_of(model._joint)
    obstacles = {
        "kernel": kernel is not None,
        "move": move is not None,
        "mesh": mesh is not None,
        "ess_fraction": not isinstance(ess_fraction, float) or ess_fraction != _ESS_FRACTION,
        "a schedule": isinstance(epsilon, Sequence) or getattr(epsilon, "ndim", 0) > 0,
        "an integer parameter": bool(layout.discrete_sites),
        f"a model of over {MAX_DIMENSION} parameters": layout.dimension > MAX_DIMENSION,
    }
    return next((name for name, holds in obstacles.items() if holds), None)


def population_monte_carlo(
    key: Array,
    model: Model,
    epsilon: Epsilon | None = None,
    num_particles: int = 1000,
    *,
    ess_fraction: float = _ESS_FRACTION,
    max_simulations: float | None = None,
    max_stages: int | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Result:
    """At each tolerance, draw near the last particles until N hit, and weight by prior / proposal.

    Its arguments mean what they do for the ABC-SMC of `sample`. The
    weights take time, though not memory, in proportion to N^2, and grow uneven with the dimension.

    Example:
        >>> import jax, numpyro.distributions as dist
        >>> from smcjax import abc
        >>> model = abc.Model(dist.Normal(), lambda key, x: x + jax.random.normal(key), 1.0)
        >>> result = abc.population_monte_carlo(jax.random.key(0), model, [1.0, 0.3, 0.1], 5000)
        >>> print(f"{result.mean():.1f}")
        0.5

    Reference: Lee, Algorithm 3.
    """
    job = model, epsilon, num_particles, max_simulations, chunk_size, mesh
    limits: dict[str, Any] = {"max_stages": max_stages, "is_timed": max_seconds is not None}
    plan = make_plan(PopulationMonteCarlo, *job, ess_fraction=ess_fraction, **limits)
    return reported(run(plan, check.key(key), HostOptions.of(checkpoint, progress, max_seconds)))


def rejection(
    key: Array,
    model: Model,
    epsilon: float | Array,
    num_particles: int = 1000,
    *,
    max_simulations: float | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Draw from the prior until `num_particles` hit: independent draws from the ABC posterior.

    The arguments are those of `sample`. If the budget runs out, the result is the prior.

    Example:
        >>> import jax, numpyro.distributions as dist
        >>> from smcjax import abc
        >>> model = abc.Model(dist.Normal(), lambda key, x: x + jax.random.normal(key), 1.0)
        >>> print(f"{abc.rejection(jax.random.key(0), model, 0.1, 10_000).mean():.1f}")
        0.5
    """
    if np.ndim(epsilon):
        raise TypeError("rejection takes one tolerance; for a schedule, use smcjax.abc.sample.")
    job = model, [epsilon], num_particles, max_simulations, chunk_size, mesh
    return reported(run(make_plan(PopulationMonteCarlo, *job), check.key(key), HostOptions()))


def mcmc(
    key: Array,
    model: Model,
    epsilon: Epsilon,
    num_draws: int = 1000,
    num_chains: int = 50,
    *,
    kernel: HitKernel | None = None,
    max_simulations: float | None = None,
    chunk_size: int | None = None,
) -> Result:
    """Run a kernel as plain MCMC at one tolerance.

    A run of ABC-SMC with 500 particles, or one for each chain if that is more, finds where the
    chains begin, tunes the proposal and gives the evidence, so there is no burn-in to drop. The
    chains are the last stage of `history`, and reshaping the first axis of `particles` to
    (num_draws, num_chains) gives their traces. If the budget runs out, the result holds copies of
    that first run's particles instead.

    Args:
        num_draws: From each chain.
        num_chains: More chains run more simulations at once.
        key, model, epsilon, kernel, max_simulations, chunk_size: As for `sample`.

    Example:
        >>> import jax, numpyro.distributions as dist
        >>> from smcjax import abc
        >>> model = abc.Model(dist.Normal(), lambda key, x: x + jax.random.normal(key), 1.0)
        >>> result = abc.mcmc(jax.random.key(0), model, 0.1, num_draws=1000, num_chains=50)
        >>> result.particles.reshape(1000, 50).shape
        (1000, 50)
    """
    if epsilon is None:
        raise TypeError("epsilon must be a number or a sequence of numbers, not None.")
    size = check.count("num_draws", num_draws, minimum=2) * check.count("num_chains", num_chains)
    limits, move = (max_simulations, chunk_size, None), moves.waste_free(num_chains)
    approach = make_plan(Tolerances, model, epsilon, max(_APPROACH_PARTICLES, num_chains), *limits)
    chains = make_plan(Tolerances, model, epsilon, size, *limits, kernel=kernel, move=move)
    with users_errors(), on_the_cpu(chains.model.stays_on_host):
        return reported(undifferentiated(run_chains, approach, chains, check.key(key)))
