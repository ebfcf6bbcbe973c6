"""`sample_paths`: a whole chain of conditional SMC, and its moments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import Derivative, PyTree, check, repeated
from .._core import Flag, flags_of
from .._models import Function, entry_point
from .._results import reported
from ._conditional_smc import ConditionalSMC, paths_in
from ._feynman_kac import optional
from ._model import Model
from ._path_results import Paths, likelihood_of_paths
from ._series import put
from ._sweeps import Sweeper, SweepState

_LEAST_RATE, _ENOUGH_SWEEPS = 0.01, 100


def sample_paths(
    key: Array,
    model: Model,
    observations: PyTree,
    num_particles: int = 100,
    num_sweeps: int = 1000,
    num_replicas: int = 1,
    *,
    method: str = "backward",
    proposal: Callable[..., object] | None = None,
    replica_proposal: Callable[..., object] | None = None,
    predictive: Callable[..., object] | None = None,
    look_ahead_power: float = 1.0,
    num_plain: int = 0,
    plain_every: int = 1,
    start: PyTree = None,
    num_warmup: int | None = None,
    thin: int = 1,
    keep: Callable[[PyTree], PyTree] | None = None,
) -> Paths:
    """Sample the states given the whole series, by a chain that is exact with any two particles.

    It repeats `ConditionalSMC.step`, and keeps the paths and their moments.

    Args:
        key, model, observations: As for `particle_filter`.
        num_particles: In each conditional filter.
        num_sweeps: The length of the chain after warm-up.
        num_replicas: The number of paths in the chain.
        method, proposal, replica_proposal, predictive: As for `ConditionalSMC`.
        look_ahead_power, num_plain, plain_every: The same.
        start: As for `ConditionalSMC.init`.
        num_warmup: Sweeps to run first and drop: a tenth as many, or none after `start`.
        thin: Store the last of every this many sweeps.
        keep: `keep(path)` is what to store of a path.

    Example:
        >>> import jax
        >>> from numpyro.distributions import Normal
        >>> from smcjax import ssm
        >>> model = ssm.Model(Normal, lambda x, t: Normal(x), lambda x, t: Normal(x))
        >>> ssm.sample_paths(jax.random.key(0), model, [1.0, 0.0, 2.0], num_replicas=2).paths.shape
        (1000, 2, 3)
    """
    sweeper = ConditionalSMC(
        model,
        observations,
        num_particles,
        num_replicas,
        method=method,
        proposal=proposal,
        replica_proposal=replica_proposal,
        predictive=predictive,
        look_ahead_power=look_ahead_power,
        num_plain=num_plain,
        plain_every=plain_every,
    )
    num_sweeps = check.count("num_sweeps", num_sweeps)
    if num_warmup is None:
        num_warmup = num_sweeps // 10 if start is None else 0
    counts = {"warmup": check.count("num_warmup", num_warmup, minimum=0), "sweeps": num_sweeps}
    inputs = sweeper._sweeper, check.key(key), paths_in(start), optional("keep", keep)
    return reported(_run(*inputs, **counts, thin=check.count("thin", thin)))


class _Moments(NamedTuple):
    """Running means of the states, of their squared deviations, and of their renewals."""

    means: PyTree
    variances: PyTree
    update_rate: Array

    def including(self, new: SweepState, share: Array) -> "_Moments":
        gaps = jax.tree.map(jnp.subtract, new.paths, self.means)
        return _Moments(
            jax.tree.map(lambda mean, gap: mean + share * gap, self.means, gaps),
            jax.tree.map(lambda v, gap: (1 - share) * (v + share * gap**2), self.variances, gaps),
            self.update_rate + share * (new.renewed - self.update_rate),
        )


@entry_point("warmup", "sweeps", "thin", derivative=Derivative(reader=3))
def _run(
    sweeper: Sweeper,
    key: Array,
    start: PyTree,
    keep: Function | None,
    warmup: int,
    sweeps: int,
    thin: int,
) -> Paths:
    def kept(state: SweepState) -> PyTree:
        return state.paths if keep is None else jax.vmap(keep.__call__)(state.paths)

    def iterate(number: Array, carry: tuple[Any, ...]) -> tuple[object, ...]:
        state, counted = sweeper.step(carry[0]), jnp.maximum(number - warmup, 0)
        tally = carry[1].including(state, 1 / (counted + 1).astype(float))
        return state, tally, put(carry[2], counted // thin, kept(state))

    state = sweeper.init(key, start)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape), (state.paths, state.paths, state.renewed))
    first = state, _Moments(*zeros), repeated(-(-sweeps // thin), kept(state))
    state, tally, stored = jax.lax.fori_loop(0, warmup + sweeps, iterate, first)
    # Plain replicas that only serve the others may be slow.
    rates = tally.update_rate[: sweeper.num_ahead or None]
    stuck = (sweeps >= _ENOUGH_SWEEPS) & (jnp.min(rates.mean(axis=0)) < _LEAST_RATE)
    flags = state.flags | flags_of((state.ok & stuck, Flag.POOR_MIXING))
    moments = jax.tree.map(lambda x: jnp.where(state.ok, x, jnp.nan), tally[:2])
    fields = vars(state._report) | {"flags": flags, "means": moments[0], "variances": moments[1]}
    likelihood = None if keep else likelihood_of_paths(sweeper.plain.model, sweeper.observations)
    return Paths(
        **fields,
        paths=stored,
        update_rate=tally.update_rate,
        last=state.paths,
        _likelihood=likelihood,
    )
