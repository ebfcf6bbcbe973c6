"""A Markov chain of replicas' paths: Algorithm 2 of Shestopaloff and Doucet."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, as_threefry, folded, holds_nan, pytree, repeated, static, when
from .._core import Status
from .._models import conform
from . import _laws as laws
from ._conditional import Sweep, density_is_unusable, log_links, sweep
from ._feynman_kac import Filtering, Step
from ._gradient_proposals import GradientInformed, Steps
from ._outcomes import Report, joined, merged, success_report, with_fault
from ._replicas import Replica
from ._series import at, length, put

_SETTLING_SWEEPS, _TUNING_SWEEPS = 20, 100


@pytree
class SweepState(Report):
    """Conditional SMC between two sweeps, random key included. It holds no model.

    It also has `status`, `flags`, `ok`, `trusted` and `message`, which cover all sweeps so far.

    Attributes:
        paths: By [replica, time, ...].
        renewed: Whether the last sweep changed each state, by [replica, time].
        num_sweeps: The steps taken.
    """

    paths: PyTree
    renewed: Array
    num_sweeps: Array
    _key: Array
    _tuning: Steps | None = None  # of gradient proposals

    @property
    def _report(self) -> Report:
        return Report(self.status, self.flags, self.failed_at, self.num_nans)

    def _headline(self) -> str:
        num_replicas, num_times = self.renewed.shape
        return f"{num_replicas} replicas x {num_times:,} times, after {self.num_sweeps:,} sweeps"


def state_at(key: Array, paths: PyTree, report: Report) -> SweepState:
    """A chain that is to begin at these paths."""
    renewed = jnp.zeros(jax.tree.leaves(paths)[0].shape[:2], bool)
    own = {"num_sweeps": jnp.int32(0), "_key": jax.random.key_data(key)}
    return SweepState(**vars(report), paths=paths, renewed=renewed, **own)


@pytree
class Sweeper:
    """`ConditionalSMC`, with its options checked and its functions in Feynman-Kac models."""

    plain: Filtering
    replica: Replica | None
    observations: PyTree
    num_particles: int = static()
    method: str = static()
    num_replicas: int = static(default=1)
    num_ahead: int = static(default=0)  # the first replicas, which look ahead
    plain_every: int = static(default=1)

    @property
    def steps(self) -> Step:
        return Step.through(self.observations)

    def init(self, key: Array, start: PyTree) -> SweepState:
        """The first paths, and any tuning."""
        state = self._first_state(key, start)
        return self._tuned(state) if isinstance(self.plain, GradientInformed) else state

    def _first_state(self, key: Array, start: PyTree) -> SweepState:
        start_key, key = jax.random.split(as_threefry(key))
        keys = jax.random.split(start_key, self.num_replicas + 1)
        if start is None:
            passes = jax.lax.map(self._first_path, keys[1:])
            paths, report = passes.path, merged(passes.report)
        else:
            paths = self.conformed("start", start)
            report = with_fault(success_report(), holds_nan(paths), Status.IMPOSSIBLE_START)
        if self.method == "genealogy" and not self.num_ahead:
            return state_at(key, paths, report)
        if start is not None:
            links = jax.vmap(log_links, (None, None, 0))(self.plain, self.steps, paths)
            report = with_fault(report, jnp.any(links == -jnp.inf), Status.IMPOSSIBLE_START)
        unusable = density_is_unusable(keys[0], self.plain, self.steps, at(paths, 0))
        return state_at(key, paths, with_fault(report, unusable, Status.NO_DENSITY))

    def step(self, state: SweepState, only: Array | None = None) -> SweepState:
        """Update those that look ahead in turn, so none sees another change, and then the rest."""
        count, ahead = self.num_replicas, self.num_ahead
        key = folded(jax.random.wrap_key_data(state._key, impl="threefry2x32"), state.num_sweeps)

        def look_ahead(index: Array, done: Sweep) -> Sweep:
            return _including(done, index, self._informed(folded(key, index), done.path, index))

        def plain(index: Array, done: Sweep) -> Sweep:
            return _including(
                done, index, self._plain(folded(key, index), at(done.path, index), state._tuning)
            )

        def side_by_side(done: Sweep) -> Sweep:
            if ahead == count - 1:
                return plain(jnp.int32(ahead), done)
            keys = jax.vmap(folded, (None, 0))(key, jnp.arange(ahead, count))
            new = jax.vmap(self._plain)(keys, at(done.path, slice(ahead, None)))
            paths, renewed = jax.tree.map(lambda old, x: old.at[ahead:].set(x), done[:2], new[:2])
            return Sweep(paths, renewed, joined(done.report, merged(new.report)))

        done = Sweep(state.paths, jnp.zeros_like(state.renewed), state._report)
        if only is not None:
            done = jax.lax.cond(only < ahead, look_ahead if ahead else plain, plain, only, done)
        else:
            done = jax.lax.fori_loop(0, ahead, look_ahead, done) if ahead else done
            due = self.plain_every == 1 or state.num_sweeps % self.plain_every == 0
            done = when(ahead < count and due, side_by_side, done)
        new = {"paths": done.path, "renewed": done.renewed, "num_sweeps": state.num_sweeps + 1}
        return replace(state, **vars(done.report), **new)

    def conformed(self, name: str, paths: PyTree) -> PyTree:
        """A path for each replica, from one or from as many as that."""
        state = laws.draw(self.plain.model._law(None, jnp.int32(0)), jax.random.key(0))
        one = repeated(length(self.observations), state)
        every = repeated(self.num_replicas, one)
        given, *allowed = (jax.tree.map(jnp.shape, x) for x in (paths, one, every))
        if given not in allowed:
            raise ValueError(
                f"{name} has shape {given}, but a reference path has shape {allowed[0]}, or "
                f"{allowed[1]} with one for each replica."
            )
        paths = paths if given == allowed[1] else repeated(self.num_replicas, paths)
        return conform(name, paths, every)

    def _plain(self, key: Array, path: PyTree, tuning: Steps | None = None) -> Sweep:
        steps = self.steps
        if isinstance(self.plain, GradientInformed):
            if tuning is None:
                raise ValueError(
                    'state must come from the init of a sweeper with proposal="gradient".'
                )
            steps = self.plain.informed(folded(key, jnp.int32(-1)), steps, path, tuning)
        return sweep(key, self.plain, steps, path, self.num_particles, self.method)

    def _tuned(self, state: SweepState) -> SweepState:
        """These sweeps have keys of their own, and do not count."""
        process = self.plain
        assert isinstance(process, GradientInformed)
        process.check()

        def tune(number: Array, old: SweepState) -> SweepState:
            assert old._tuning is not None
            new = self.step(old)
            gain = jnp.minimum(2 * (_TUNING_SWEEPS - number) / _TUNING_SWEEPS, 1)
            curvatures = process.curvatures(self.steps, at(new.paths, 0))
            tuning = old._tuning.adapted(new.renewed[0], self.num_particles, curvatures, gain)
            return replace(new, _tuning=tuning)

        first = Steps(
            jnp.zeros(length(self.steps)), process.curvatures(self.steps, at(state.paths, 0))
        )
        state = replace(state, num_sweeps=state.num_sweeps - _TUNING_SWEEPS, _tuning=first)
        return jax.lax.fori_loop(0, _TUNING_SWEEPS, tune, state)

    def _informed(self, key: Array, paths: PyTree, index: Array) -> Sweep:
        assert self.replica is not None
        others = at(paths, (index + jnp.arange(1, self.num_replicas)) % self.num_replicas)
        steps = self.replica.informed(self.steps, others)
        return sweep(key, self.replica, steps, at(paths, index), self.num_particles, self.method)

    def _first_path(self, key: Array) -> Sweep:
        """A small filter's path can stray, and replicas far apart would hold each other there."""

        def settle(number: Array, done: Sweep) -> Sweep:
            new = self._plain(folded(settle_key, number), done.path)
            return new._replace(report=joined(done.report, new.report))

        key, settle_key = jax.random.split(key)
        process = self.plain.for_first_path(self.steps)
        first = sweep(key, process, self.steps, None, self.num_particles, "genealogy")
        return jax.lax.fori_loop(0, _SETTLING_SWEEPS, settle, first) if self.num_ahead else first


def _including(done: Sweep, index: Array, new: Sweep) -> Sweep:
    paths, renewed = put(done[:2], index, new[:2])
    return Sweep(paths, renewed, joined(done.report, new.report))
