"""Kernels made of other kernels."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import PyTree, check, pytree, split
from .._core import SAMPLE_SIZE, Particles, Population, mean_deviation
from .._models import Layout
from ..densities import Density
from ._protocol import Chains, Kernel, Stage

_EVEN_SHARE = 0.4  # of the steps are shared evenly, since a kernel may matter in a small region


def cycle(*kernels: Kernel) -> Kernel:
    """One step is a step of each kernel in turn. It counts as accepted if any of them is."""
    return Cycle(_check_kernels(kernels))


def mixture(*kernels: Kernel, weights: Sequence[float] | None = None) -> Kernel:
    """One step is a step of one kernel, chosen at random and shared by all chains.

    Args:
        *kernels: From `smcjax.kernels`.
        weights: Their relative probabilities. By default, 60% of the steps are shared by the
            squared jump per evaluation that each achieved in the stage before, and the rest evenly.
    """
    if weights is not None:
        if np.ndim(weights) != 1 or len(weights) != len(kernels):
            raise ValueError(
                f"weights must hold one number for each of the {len(kernels)} kernels."
            )
        weights = tuple(check.positive("weights", weight) for weight in weights)
    return RandomScan(_check_kernels(kernels), weights)


@pytree
class _Composite(Kernel):
    kernels: tuple[Kernel, ...]

    @property
    def needs_gradient(self) -> bool:  # type: ignore[override]
        return any(kernel.needs_gradient for kernel in self.kernels)

    @property
    def moves_discrete(self) -> bool:  # type: ignore[override]
        return any(kernel.moves_discrete for kernel in self.kernels)

    @property
    def local(self) -> bool:  # type: ignore[override]
        return any(kernel.local for kernel in self.kernels)

    def chain_length(self, layout: Layout) -> int:
        return max(kernel.chain_length(layout) for kernel in self.kernels)

    def init(self, layout: Layout, num_particles: int) -> PyTree:
        return tuple(kernel.init(layout, num_particles) for kernel in self.kernels)

    def tune(self, tuning: PyTree, population: Population) -> PyTree:
        return tuple(k.tune(own, population) for k, own in zip(self.kernels, tuning, strict=True))

    def proposals(self, tuning: PyTree) -> tuple[Density, ...]:
        return sum((k.proposals(own) for k, own in zip(self.kernels, tuning, strict=True)), ())

    def step_with(self, index: int, key: Array, chains: Chains, stage: Stage) -> Chains:
        """Step one of the kernels, on chains that hold the tuning of all."""
        tunings = list(chains.tuning)
        alone = replace(chains, tuning=tunings[index])
        moved = self.kernels[index].step(key, alone, stage.branched(jnp.int32(index)))
        tunings[index] = moved.tuning
        return replace(moved, tuning=tuple(tunings))


@pytree
class Cycle(_Composite):
    reversible = False

    def begin(self, particles: Particles, tuning: PyTree, stage: Stage) -> Chains:
        """Only the first kernel may carry a state of its own, as an unadjusted one does."""
        return replace(self.kernels[0].begin(particles, tuning[0], stage), tuning=tuning)

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        num_steps, total, rejection = chains.num_steps, chains.total_acceptance, jnp.ones(())
        for index, step_key in enumerate(split(key, len(self.kernels))):
            chains = replace(chains, num_steps=num_steps, total_acceptance=0 * total)
            chains = self.step_with(index, step_key, chains, stage)
            rejection *= 1 - chains.total_acceptance
        return replace(chains, total_acceptance=total + 1 - rejection)


@pytree
class Choice:
    """The tuning of a mixture: that of its kernels, their odds, and how each has done."""

    tunings: tuple[PyTree, ...]
    probabilities: Array
    scale: Array  # of each coordinate, the unit of jumps
    jumps: Array
    evaluations: Array


@pytree
class RandomScan(_Composite):
    weights: Sequence[float] | None

    @property
    def reversible(self) -> bool:  # type: ignore[override]
        return all(kernel.reversible for kernel in self.kernels)

    def init(self, layout: Layout, num_particles: int) -> Choice:
        zeros, scale = jnp.zeros(len(self.kernels)), jnp.ones((layout.dimension, 1))
        return Choice(super().init(layout, num_particles), zeros, scale, zeros, zeros)

    def tune(self, tuning: Choice, population: Population) -> Choice:
        if self.weights is None:
            merits = tuning.jumps / tuning.evaluations
            even = 1 / len(self.kernels)
            earned = _EVEN_SHARE * even + (1 - _EVEN_SHARE) * merits / jnp.sum(merits)
            odds = jnp.where(jnp.isfinite(earned), earned, even)  # if a kernel is untried
        else:
            odds = jnp.array(self.weights, float)
        position, weights = population.thinned(SAMPLE_SIZE)
        scale = mean_deviation(weights, position)[:, None]
        tunings, zeros = super().tune(tuning.tunings, population), jnp.zeros_like(odds)
        return Choice(tunings, odds / jnp.sum(odds), scale, zeros, zeros)

    def proposals(self, tuning: Choice) -> tuple[Density, ...]:
        return super().proposals(tuning.tunings)

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        odds, trial = chains.tuning.probabilities, chains.num_steps == 0
        choice_key, *keys = split(key, 1 + len(self.kernels))
        chosen = jnp.sum(stage.shared_uniform(choice_key) > jnp.cumsum(odds)[:-1])
        if not stage.trial:
            return self._scored_step(chosen, keys, chains, stage)

        # A trial tries every kernel, so that its acceptance is the mixture's and not one's.
        def include(index: Array, before: Chains) -> Chains:
            fresh = replace(before, num_steps=chains.num_steps, total_acceptance=jnp.zeros(()))
            after = self._scored_step(index, keys, fresh, stage)
            gained = jnp.where(trial, odds[index], 1) * after.total_acceptance
            return replace(after, total_acceptance=before.total_acceptance + gained)

        first, last = jnp.where(trial, 0, chosen), jnp.where(trial, odds.size - 1, chosen)
        return jax.lax.fori_loop(first, last + 1, include, chains)

    def _scored_step(
        self, chosen: Array, keys: list[Array], chains: Chains, stage: Stage
    ) -> Chains:
        choice = chains.tuning
        steps = [functools.partial(self.step_with, *each, stage=stage) for each in enumerate(keys)]
        # All chains take the same kernel, so that only that one runs.
        moved = jax.lax.switch(chosen, steps, replace(chains, tuning=choice.tunings))
        old, new = chains.particles, moved.particles
        jump = jnp.sum(((new.position - old.position) / choice.scale) ** 2)
        if old.discrete is not None:
            jump += jnp.sum(new.discrete != old.discrete)
        cost = (moved.counts.evaluations - chains.counts.evaluations).astype(float)
        jumps, costs = choice.jumps.at[chosen].add(jump), choice.evaluations.at[chosen].add(cost)
        choice = replace(choice, tunings=moved.tuning, jumps=jumps, evaluations=costs)
        return replace(moved, tuning=choice)


def _check_kernels(kernels: tuple[Kernel, ...]) -> tuple[Kernel, ...]:
    if not kernels:
        raise ValueError("kernels is empty; pass at least one.")
    for kernel in kernels:
        check.instance("each kernel", kernel, Kernel, "smcjax.kernels.hmc()")
    return kernels
