"""`sample_paths`: a whole chain of conditional SMC, and its moments."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._backend import Derivative, PyTree, check, is_eager, repeated
from .._core import Flag, flags_of
from .._models import Function, entry_point
from .._results import reported
from ._conditional_smc import ConditionalSMC, paths_in
from ._feynman_kac import Filtering, optional
from ._gradient_proposals import GradientInformed
from ._model import Model
from ._path_results import Paths, likelihood_of_paths
from ._series import put
from ._sweeps import Sweeper, SweepState
from ._twisted import Twisted
from ._twisting import can_twist, find_sole_peak

_LEAST_RATE, _SLOW_RATE, _ENOUGH_SWEEPS = 0.01, 0.1, 100
_LEAST_WORTH = 5.0  # draws. A random walk that never turns back shows about 1.5


def sample_paths(
    key: Array,
    model: Model,
    observations: PyTree,
    num_particles: int = 100,
    num_sweeps: int = 1000,
    num_replicas: int = 1,
    *,
    method: str = "backward",
    proposal: Callable[..., object] | str | None = None,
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

    It repeats `ConditionalSMC.step`, and keeps the paths and their moments. If an eager call with
    one replica and no proposal seldom renews some state, it runs again with a twist and then with
    gradient proposals, where the model allows those, and returns the best chain.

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
    counts["thin"] = check.count("thin", thin)
    own = sweeper._sweeper
    key, first, kept = check.key(key), paths_in(start), optional("keep", keep)
    best = _run(own, key, first, kept, **counts)
    is_free = proposal is None and num_replicas == 1 and num_sweeps >= _ENOUGH_SWEEPS
    if is_free and is_eager(best) and _is_slow(best.chain):
        for process in _better_processes(key, own):
            other = _run(replace(own, plain=process), key, first, kept, **counts)
            best = other if other.chain.ok and other.worth > best.worth else best
            if not _is_slow(best.chain):
                break
    return reported(best.chain)


class _Run(NamedTuple):
    chain: Paths
    worth: Array


def _is_slow(chain: Paths) -> bool:
    return bool(chain.ok and chain.update_rate.min() < _SLOW_RATE)


def _better_processes(key: Array, sweeper: Sweeper) -> list[Filtering]:
    """There are none for a model with several modes, where they would seem to mix within one."""
    if not can_twist(process := sweeper.plain, sweeper.steps):
        return []
    peak, is_sole = find_sole_peak(key, process, sweeper.steps)
    return [Twisted.by(process, peak.twist), GradientInformed(**vars(process))] if is_sole else []


def _watched(state: SweepState) -> tuple[PyTree, PyTree]:
    """The paths, and their levels, which can stand still while every state trembles."""
    return state.paths, jax.tree.map(lambda x: jnp.mean(x, axis=1), state.paths)


class _Moments(NamedTuple):
    """Running means of what is watched, of its squared deviations and jumps, and of renewals."""

    means: PyTree
    variances: PyTree
    jumps: PyTree
    update_rate: Array

    @property
    def worth(self) -> Array:
        """The independent draws that a sweep gives of the slowest state, by its jumps alone."""
        jumps, variances = (ravel_pytree(x)[0] for x in (self.jumps, self.variances))
        return (
            jnp.min(jumps / (4 * variances), where=variances > 0, initial=1)
            * self.update_rate.all()
        )

    def including(self, old: SweepState, new: SweepState, share: Array) -> "_Moments":
        gaps = jax.tree.map(jnp.subtract, _watched(new), self.means)
        jumps = jax.tree.map(lambda x, y: (1.0 * x - y) ** 2, _watched(new), _watched(old))
        return _Moments(
            jax.tree.map(lambda mean, gap: mean + share * gap, self.means, gaps),
            jax.tree.map(lambda v, gap: (1 - share) * (v + share * gap**2), self.variances, gaps),
            jax.tree.map(lambda mean, jump: mean + share * (jump - mean), self.jumps, jumps),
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
) -> _Run:
    def kept(state: SweepState) -> PyTree:
        return state.paths if keep is None else jax.vmap(keep.__call__)(state.paths)

    def iterate(number: Array, carry: tuple[Any, ...]) -> tuple[object, ...]:
        state, counted = sweeper.step(carry[0]), jnp.maximum(number - warmup, 0)
        tally = carry[1].including(carry[0], state, 1 / (counted + 1).astype(float))
        return state, tally, put(carry[2], counted // thin, kept(state))

    state = sweeper.init(key, start)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape), (*[_watched(state)] * 3, state.renewed))
    first = state, _Moments(*zeros), repeated(-(-sweeps // thin), kept(state))
    state, tally, stored = jax.lax.fori_loop(0, warmup + sweeps, iterate, first)
    # Plain replicas that only serve the others may be slow.
    rates = tally.update_rate[: sweeper.num_ahead or None]
    creeps = (state._tuning is not None) & (sweeps * tally.worth < _LEAST_WORTH)
    stuck = (sweeps >= _ENOUGH_SWEEPS) & (creeps | (jnp.min(rates.mean(axis=0)) < _LEAST_RATE))
    flags = state.flags | flags_of((state.ok & stuck, Flag.POOR_MIXING))
    moments = jax.tree.map(lambda x: jnp.where(state.ok, x, jnp.nan), [x[0] for x in tally[:2]])
    fields = vars(state._report) | {"flags": flags, "means": moments[0], "variances": moments[1]}
    likelihood = None if keep else likelihood_of_paths(sweeper.plain.model, sweeper.observations)
    chain = Paths(
        **fields,
        paths=stored,
        update_rate=tally.update_rate,
        last=state.paths,
        _likelihood=likelihood,
    )
    return _Run(chain, tally.worth)
