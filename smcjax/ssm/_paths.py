"""Markov chains of whole paths: iterated and replica conditional SMC."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..backend import PyTree, as_threefry, check, folded, holds_nan, pytree, repeated, static
from ..core import Flag, Status, flags_of
from ..models import Function, conform, entry_point
from ..results import check_posterior, reported
from . import _laws as laws
from ._conditional import METHODS, Sweep, density_is_unusable, log_links, sweep
from ._feynman_kac import Filtering, Step, optional
from ._model import Model
from ._outcomes import Report, joined, merged, success_report, with_fault
from ._path_results import Paths, likelihood_of_paths
from ._replicas import Replica
from ._series import as_arrays, at, check_series, length, put

_LEAST_RATE, _ENOUGH_SWEEPS = 0.01, 100
_SETTLING_SWEEPS = 20


def sample_paths(
    key: Array,
    model: Model,
    observations: PyTree,
    num_particles: int = 100,
    num_sweeps: int = 1000,
    num_replicas: int = 1,
    *,
    method: str = "backward",
    proposal: Callable[..., Any] | None = None,
    replica_proposal: Callable[..., Any] | None = None,
    predictive: Callable[..., Any] | None = None,
    look_ahead_power: float = 1.0,
    num_plain: int = 0,
    plain_every: int = 1,
    start: PyTree = None,
    num_warmup: int | None = None,
    thin: int = 1,
    keep: Callable[[PyTree], PyTree] | None = None,
) -> Paths:
    """Sample the states given the whole series, by a chain that is exact with any two particles.

    With several replicas, each in turn looks ahead through the paths of the others.

    Args:
        key, model, observations: As for `particle_filter`.
        num_particles: In each conditional filter.
        num_sweeps: The length of the chain after warm-up.
        num_replicas: The number of paths in the chain.
        method: How the new path is found: "backward" sampling, "ancestor" sampling, or by
            "genealogy", which needs no transition density but seldom renews early states.
        proposal: As for `Filter`.
        replica_proposal: `replica_proposal(law, following, t, *args)` is a distribution for state
            t, where `following` stacks the other replicas' states at t + 1. It must cover all that
            `law` does. By default it is `proposal`; or else for a normal transition, `law` times
            the look-ahead; or else `law`.
        predictive: `predictive(t, *args)` approximates the distribution of state t given the
            earlier observations. By default it is flat, which the authors found best.
        look_ahead_power: Of each transition density in the look-ahead. The paper's is 1, and a
            lower one widens it, which suits a state that drifts slowly or has many dimensions.
        num_plain: The last this many replicas do not look ahead, and run side by side.
        plain_every: They are updated in only one of this many sweeps.
        start: An earlier result to go on from, a path, or one for each replica. By default each
            comes from a filter of its own, and takes 20 plain sweeps before any looks ahead.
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

    Reference: Shestopaloff and Doucet, "Replica conditional sequential Monte Carlo", Algorithms 1
    and 2.
    """
    num_sweeps = check.count("num_sweeps", num_sweeps)
    num_replicas = check.count("num_replicas", num_replicas)
    if check.count("num_plain", num_plain, minimum=0) > num_replicas:
        raise ValueError(f"num_plain={num_plain} is more than num_replicas={num_replicas}.")
    num_ahead = 0 if num_replicas == 1 else num_replicas - num_plain
    if not num_ahead and (replica_proposal is not None or predictive is not None):
        raise ValueError(
            "replica_proposal and predictive serve a replica that looks ahead; pass num_replicas "
            "of at least 2, and a smaller num_plain."
        )
    if check.count("plain_every", plain_every) > 1 and num_ahead in (0, num_replicas):
        raise ValueError("plain_every is for a mix of replicas; set num_plain, or leave it out.")
    if num_warmup is None:
        num_warmup = num_sweeps // 10 if start is None else 0
    plain = Filtering.of(model, proposal)
    ahead = plain.model.including(replica_proposal=replica_proposal, predictive=predictive)
    looks = replica_proposal is not None, predictive is not None
    power = check.positive("look_ahead_power", look_ahead_power)
    chain = _Chain(
        plain,
        Replica(ahead, plain.guided, False, *looks, power),
        optional("keep", keep),
        check.count("num_particles", num_particles, minimum=2),
        check.choice("method", method, METHODS),
        num_replicas,
        num_ahead,
        plain_every,
        check.count("num_warmup", num_warmup, minimum=0),
        num_sweeps,
        check.count("thin", thin),
    )
    if isinstance(start, Paths):
        start._check_single("start")
        check_posterior(start, "That is the run given as start.")
        start = start.last
    start = None if start is None else as_arrays("start", start)
    return reported(_run(chain, check.key(key), check_series(observations), start))


@pytree
class _Chain:
    plain: Filtering
    replica: Replica
    keep: Function | None
    num_particles: int = static()
    method: str = static()
    num_replicas: int = static()
    num_ahead: int = static()  # the first replicas, which look ahead
    plain_every: int = static()
    num_warmup: int = static()
    num_sweeps: int = static()
    thin: int = static()

    def begin(self, key: Array, steps: Step, start: PyTree) -> tuple[PyTree, Report]:
        """The first paths."""
        keys = jax.random.split(key, self.num_replicas + 1)
        if start is None:
            passes = jax.lax.map(lambda key: self._first_path(key, steps), keys[1:])
            paths, report = passes.path, merged(passes.report)
        else:
            paths = self._given(start, steps)
            report = with_fault(success_report(), holds_nan(paths), Status.IMPOSSIBLE_START)
        if self.method == "genealogy" and not self.num_ahead:
            return paths, report
        if start is not None:
            links = jax.vmap(log_links, (None, None, 0))(self.plain, steps, paths)
            report = with_fault(report, jnp.any(links == -jnp.inf), Status.IMPOSSIBLE_START)
        unusable = density_is_unusable(keys[0], self.plain, steps, at(paths, 0))
        return paths, with_fault(report, unusable, Status.NO_DENSITY)

    def step(self, key: Array, steps: Step, paths: PyTree, number: Array) -> Sweep:
        """Update those that look ahead in turn, so none sees another change, and then the rest."""
        count, ahead, options = self.num_replicas, self.num_ahead, (self.num_particles, self.method)

        def look_ahead(index: Array, done: Sweep) -> Sweep:
            others = at(done.path, (index + jnp.arange(1, count)) % count)
            informed, path = self.replica.informed(steps, others), at(done.path, index)
            new = sweep(folded(key, index), self.replica, informed, path, *options)
            paths, renewed = put(done[:2], index, new[:2])
            return Sweep(paths, renewed, joined(done.report, new.report))

        def side_by_side(done: Sweep) -> Sweep:
            def update(index: Array) -> Sweep:
                return sweep(folded(key, index), self.plain, steps, at(done.path, index), *options)

            if ahead == count - 1:
                new = repeated(1, update(jnp.int32(ahead)))
            else:
                new = jax.vmap(update)(jnp.arange(ahead, count))
            paths, renewed = jax.tree.map(lambda old, x: old.at[ahead:].set(x), done[:2], new[:2])
            return Sweep(paths, renewed, joined(done.report, merged(new.report)))

        done = Sweep(paths, jnp.zeros((count, length(steps)), bool), success_report())
        if ahead:
            done = jax.lax.fori_loop(0, ahead, look_ahead, done)
        if ahead == count:
            return done
        return jax.lax.cond(number % self.plain_every == 0, side_by_side, lambda x: x, done)

    def kept(self, paths: PyTree) -> PyTree:
        """What is stored of one sweep."""
        return paths if self.keep is None else jax.vmap(self.keep.__call__)(paths)

    def _first_path(self, key: Array, steps: Step) -> Sweep:
        """A small filter's path can stray, and replicas far apart would hold each other there."""

        def settle(number: Array, done: Sweep) -> Sweep:
            options = done.path, self.num_particles, self.method
            new = sweep(folded(settle_key, number), self.plain, steps, *options)
            return new._replace(report=joined(done.report, new.report))

        key, settle_key = jax.random.split(key)
        first = sweep(key, self.plain, steps, None, self.num_particles, "genealogy")
        return jax.lax.fori_loop(0, _SETTLING_SWEEPS, settle, first) if self.num_ahead else first

    def _given(self, start: PyTree, steps: Step) -> PyTree:
        state = laws.draw(self.plain.model._law(None, steps.time[0]), jax.random.key(0))
        one = repeated(length(steps), state)
        every = repeated(self.num_replicas, one)
        given, *allowed = (jax.tree.map(jnp.shape, x) for x in (start, one, every))
        if given not in allowed:
            raise ValueError(
                f"start has shape {given}, but a reference path has shape {allowed[0]}, or "
                f"{allowed[1]} with one for each replica."
            )
        paths = start if given == allowed[1] else repeated(self.num_replicas, start)
        return conform("start", paths, every)


class _Moments(NamedTuple):
    """Running means of the states, of their squared deviations, and of their renewals."""

    means: PyTree
    variances: PyTree
    update_rate: Array

    def including(self, new: Sweep, share: Array) -> "_Moments":
        gaps = jax.tree.map(jnp.subtract, new.path, self.means)
        return _Moments(
            jax.tree.map(lambda mean, gap: mean + share * gap, self.means, gaps),
            jax.tree.map(lambda v, gap: (1 - share) * (v + share * gap**2), self.variances, gaps),
            self.update_rate + share * (new.renewed - self.update_rate),
        )


@entry_point()
def _run(chain: _Chain, key: Array, observations: PyTree, start: PyTree) -> Paths:
    steps, (start_key, key) = Step.through(observations), jax.random.split(as_threefry(key))

    def iterate(number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        paths, report, tally, stored = carry
        new = chain.step(folded(key, number), steps, paths, number)
        counted = jnp.maximum(number - chain.num_warmup, 0)
        tally = tally.including(new, 1 / (counted + 1).astype(float))
        stored = put(stored, counted // chain.thin, chain.kept(new.path))
        return new.path, joined(report, new.report), tally, stored

    paths, report = chain.begin(start_key, steps, start)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape), paths)
    tally = _Moments(zeros, zeros, jnp.zeros((chain.num_replicas, length(steps))))
    stored = repeated(-(-chain.num_sweeps // chain.thin), chain.kept(paths))
    paths, report, tally, stored = jax.lax.fori_loop(
        0, chain.num_warmup + chain.num_sweeps, iterate, (paths, report, tally, stored)
    )
    # Plain replicas that only serve the others may be slow.
    rates = tally.update_rate[: chain.num_ahead or None]
    stuck = (chain.num_sweeps >= _ENOUGH_SWEEPS) & (jnp.min(rates.mean(axis=0)) < _LEAST_RATE)
    flags = report.flags | flags_of((report.ok & stuck, Flag.POOR_MIXING))
    moments = jax.tree.map(lambda x: jnp.where(report.ok, x, jnp.nan), tally[:2])
    fields = vars(report) | {"flags": flags, "means": moments[0], "variances": moments[1]}
    likelihood = None if chain.keep else likelihood_of_paths(chain.plain.model, observations)
    return Paths(
        **fields, paths=stored, update_rate=tally.update_rate, last=paths, _likelihood=likelihood
    )
