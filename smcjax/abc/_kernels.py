"""Markov kernels for the ABC posterior: Algorithms 1, 4, 5 and 6 of Lee."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, check, keys_at, pytree, random_uniforms, static
from .._core import Particles, Population
from .._models import Counts, Layout
from ..kernels import Chains, Kernel, Stage
from ..paths import Level
from ._pool import UNLIMITED, Hits, Supply, Trials, first_hits, several_hits
from ._proposals import FittedProposal, Proposal
from ._simulation import SimulatedModel

_SIMPLE_PATIENCE = 20  # how many times more steps it may take than a kernel that waits for a hit


def simple(proposal: Proposal | None = None) -> "HitKernel":
    """Simulate once at the proposal, and move only on a hit. It slows as the tolerance falls.

    Args:
        proposal: As for `one_hit`.

    Reference: Lee, Algorithm 1.
    """
    return Race(_checked(proposal), once=True)


def one_hit(proposal: Proposal | None = None) -> "HitKernel":
    """Simulate at the proposal x' and at x in turn, and go to the one that hits first.

    With hit probabilities h and h', it accepts with probability
    min(1, prior ratio x proposal ratio) h' / (h + h' - h h'), which does not vanish with the
    tolerance. A hit at x replaces its data too, which costs nothing and breaks ties.

    Args:
        proposal: From `smcjax.abc.random_walk` or `smcjax.abc.custom_proposal`. By default, a
            tuned random walk mixed with draws from a density fitted to the population.

    Reference: Lee, Algorithm 4.
    """
    return Race(_checked(proposal), once=False)


def r_hit(
    proposal: Proposal | None = None, *, r: int = 2, multiple_proposals: bool = False
) -> "HitKernel":
    """Count N' trials to r hits at the proposal and N to r - 1 at x, and weigh by N / (N' - 1).

    The second count stops as soon as the decision is known.

    Args:
        proposal: As for `one_hit`.
        r: At least 2. More hits cost more, and bring the kernel nearer the exact Metropolis one.
        multiple_proposals: Make a new proposal for every trial, which suits a poor `proposal`.

    Reference: Lee, Algorithms 5 and 6.
    """
    kind = ManyProposals if check.flag("multiple_proposals", multiple_proposals) else OneProposal
    return kind(_checked(proposal), check.count("r", r, minimum=2))


def bounded_one_hit() -> "HitKernel":
    """The kernel of a run that names none."""
    return BoundedRace(_checked(None), once=False)


class _Update(NamedTuple):
    """What one update of all chains works with."""

    keys: Array  # one to propose, and two to simulate
    current: Particles
    alive: Array  # a particle that resampling left outside the tolerance may never hit
    log_uniforms: Array
    choices: Array
    proposal: Proposal
    tuning: PyTree
    model: SimulatedModel
    level: Array

    def propose(self, key: Array, origins: Particles, choices: Array) -> tuple[Particles, Array]:
        """Proposals, and the log of their prior ratio x proposal ratio.

        One that the prior rules out is left at its origin, so that it is never simulated.
        """
        points, log_ratio = self.proposal.draw(key, choices, origins.point, self.tuning, self.model)
        proposed = self.model.unsimulated(points)
        log_ratio += proposed.log_prior - origins.log_prior
        allowed = log_ratio > -jnp.inf
        return proposed.where(allowed, origins), jnp.where(allowed, log_ratio, -jnp.inf)

    def seek(self, index: int, source: Supply, wanted: int, limits: Array, counts: Counts) -> Hits:
        """One of the two searches of an r-hit kernel, with limits that may be any reals."""
        bounded = jnp.minimum(limits, 2.0**31 - 128).astype(jnp.int32)
        key = self.keys[1 + index]
        return several_hits(key, source, wanted, bounded, self.model, self.level, counts)


@pytree
class HitKernel(Kernel):
    """A kernel for `smcjax.abc`."""

    proposal: Proposal

    moves_discrete = True

    def chain_length(self, layout: Layout) -> int:
        return 50 if self.proposal.one_coordinate else 25 * (layout.size + 1)

    def init(self, layout: Layout, num_particles: int) -> PyTree:
        return self.proposal.init(layout, num_particles)

    def tune(self, tuning: PyTree, population: Population) -> PyTree:
        return self.proposal.tune(tuning, population)

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        model, target = stage.model, stage.target
        if not isinstance(model, SimulatedModel) or not isinstance(target, Level):
            raise TypeError("A kernel of smcjax.abc needs a simulator; use smcjax.abc.sample.")

        def update(carry: tuple[Particles, Counts], key: Array) -> tuple[Any, Array]:
            current, counts = carry
            uniforms, choices = random_uniforms(key, (2, current.log_prior.size))
            alive = current.log_likelihood >= target.level
            setting = self.proposal, chains.tuning, model, target.level
            keys = keys_at(key, jnp.arange(3))
            work = _Update(keys, current, alive, jnp.log(uniforms), choices, *setting)
            moved, accepted, counts = self.update(work, counts)
            return (moved, counts), jnp.sum(accepted, dtype=float) / jnp.sum(alive)

        count = model.layout.size if self.proposal.one_coordinate else 1
        start, keys = (chains.particles, chains.counts), keys_at(key, jnp.arange(count))
        (particles, counts), acceptance = jax.lax.scan(update, start, keys)
        stepped = chains.stepped(particles, jnp.mean(acceptance), chains.tuning, Counts.zero())
        return replace(stepped, counts=counts)

    def update(self, work: _Update, counts: Counts) -> tuple[Particles, Array, Counts]:
        """The new particles, which of them accepted, and `counts` with the cost added."""
        raise NotImplementedError


@pytree
class Race(HitKernel):
    once: bool = static()

    max_trials: ClassVar[Any] = UNLIMITED

    def chain_length(self, layout: Layout) -> int:
        return super().chain_length(layout) * (_SIMPLE_PATIENCE if self.once else 1)

    def update(self, work: _Update, counts: Counts) -> tuple[Particles, Array, Counts]:
        current = work.current
        proposed, log_ratio = work.propose(work.keys[0], current, work.choices)
        races = work.alive & (work.log_uniforms < log_ratio)
        both = jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), proposed, current)

        def in_turn(key: Array, tasks: Array, indices: Array) -> Trials:
            return Trials(both.take(tasks + races.size * (indices & 1)).point)

        limits = jnp.where(races, jnp.int32(1 if self.once else self.max_trials), 0)
        hits = first_hits(work.keys[1], in_turn, limits, work.model, work.level, counts)
        accepted = hits.found & (hits.trials & 1 == 1)
        winners = _scored(proposed.where(accepted, current), hits)
        return winners.where(hits.found, current), accepted, hits.counts


@pytree
class BoundedRace(Race):
    """A particle that hit by luck cannot hold up a stage, since it stays once the race is too long.

    Both points get as many trials, so the limit scales both directions of a move alike.
    """

    max_trials = 2**13


@pytree
class OneProposal(HitKernel):
    r: int = static()

    def update(self, work: _Update, counts: Counts) -> tuple[Particles, Array, Counts]:
        def at(particles: Particles) -> Supply:
            return lambda key, tasks, indices: Trials(particles.take(tasks).point)

        proposed, log_ratio = work.propose(work.keys[0], work.current, work.choices)
        limits = jnp.where(work.alive & (log_ratio > -jnp.inf), jnp.inf, 0)
        back = work.seek(0, at(work.current), self.r - 1, limits, counts)
        # It accepts if N' - 1 <= ratio N / U.
        most = back.trials * jnp.exp(log_ratio - work.log_uniforms) + 1
        hits = work.seek(1, at(proposed), self.r, jnp.where(back.found, most, 0), back.counts)
        return _scored(proposed, hits).where(hits.found, work.current), hits.found, hits.counts


@pytree
class ManyProposals(HitKernel):
    r: int = static()

    def update(self, work: _Update, counts: Counts) -> tuple[Particles, Array, Counts]:
        def around(particles: Particles) -> Supply:
            def source(key: Array, tasks: Array, indices: Array) -> Trials:
                proposed, log_ratio = work.propose(key, particles.take(tasks), work.choices[tasks])
                return Trials(proposed.point, log_ratio > -jnp.inf, (proposed, log_ratio))

            return source

        limits = jnp.where(work.alive, jnp.inf, 0)
        hits = work.seek(0, around(work.current), self.r, limits, counts)
        proposed, log_ratio = hits.record
        # It rejects if N <= U (N' - 1) / ratio.
        most = (hits.trials - 1) * jnp.exp(work.log_uniforms - log_ratio)
        limits = jnp.where(hits.found, most, 0)
        back = work.seek(1, around(proposed), self.r - 1, limits, hits.counts)
        accepted = hits.found & ~back.found
        return _scored(proposed, hits).where(accepted, work.current), accepted, back.counts


def _scored(particles: Particles, hits: Hits) -> Particles:
    return replace(particles, log_likelihood=hits.scores)


def _checked(proposal: Proposal | None) -> Proposal:
    if proposal is None:
        return FittedProposal(one_coordinate=False, independent=True)
    check.instance("proposal", proposal, Proposal, "smcjax.abc.random_walk(scale)")
    return proposal
