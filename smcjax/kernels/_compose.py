"""Kernels made of other kernels."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_instance, check_positive
from smcjax.core.keys import split
from smcjax.core.noise import keys_at
from smcjax.core.population import SAMPLE_SIZE, Population
from smcjax.core.pytree import PyTree, pytree
from smcjax.core.weights import mean_deviation
from smcjax.densities._protocol import Density
from smcjax.kernels._protocol import Chains, Kernel
from smcjax.models.flat import FlatModel
from smcjax.models.joint import Layout
from smcjax.paths._protocol import Target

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
        weights = tuple(check_positive("weights", weight) for weight in weights)
    return Mixture(_check_kernels(kernels), weights)


@pytree
class _Composite:
    kernels: tuple[Kernel, ...]

    @property
    def needs_gradient(self) -> bool:
        return any(kernel.needs_gradient for kernel in self.kernels)

    @property
    def moves_discrete(self) -> bool:
        return any(kernel.moves_discrete for kernel in self.kernels)

    def chain_length(self, layout: Layout) -> int:
        return max(kernel.chain_length(layout) for kernel in self.kernels)

    def init(self, layout: Layout, num_particles: int) -> PyTree:
        return tuple(kernel.init(layout, num_particles) for kernel in self.kernels)

    def tune(self, tuning: Any, population: Population) -> PyTree:
        return tuple(k.tune(own, population) for k, own in zip(self.kernels, tuning, strict=True))

    def proposals(self, tuning: Any) -> tuple[Density, ...]:
        return sum((k.proposals(own) for k, own in zip(self.kernels, tuning, strict=True)), ())

    def step_with(
        self, index: int, key: Array, chains: Chains, model: FlatModel, target: Target
    ) -> Chains:
        """Step one of the kernels, on chains that hold the tuning of all."""
        tunings, shared = list(chains.tuning), chains.shared_key
        own = None if shared is None else keys_at(shared, jnp.int32(index))
        alone = dataclasses.replace(chains, tuning=tunings[index], shared_key=own)
        moved = self.kernels[index].step(key, alone, model, target)
        tunings[index] = moved.tuning
        return dataclasses.replace(moved, tuning=tuple(tunings), shared_key=shared)


@pytree
class Cycle(_Composite):
    reversible = False

    def step(self, key: Array, chains: Chains, model: FlatModel, target: Target) -> Chains:
        num_steps, total, rejection = chains.num_steps, chains.total_acceptance, jnp.ones(())
        for index, step_key in enumerate(split(key, len(self.kernels))):
            chains = dataclasses.replace(chains, num_steps=num_steps, total_acceptance=0 * total)
            chains = self.step_with(index, step_key, chains, model, target)
            rejection *= 1 - chains.total_acceptance
        return dataclasses.replace(chains, total_acceptance=total + 1 - rejection)


@pytree
class Choice:
    """The tuning of a mixture: that of its kernels, their odds, and how each has done."""

    tunings: tuple[PyTree, ...]
    probabilities: Array
    scale: Array  # of each coordinate, the unit of jumps
    jumps: Array
    evaluations: Array


@pytree
class Mixture(_Composite):
    weights: Sequence[float] | None

    @property
    def reversible(self) -> bool:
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

    def step(self, key: Array, chains: Chains, model: FlatModel, target: Target) -> Chains:
        odds, trial = chains.tuning.probabilities, chains.num_steps == 0
        choice_key, *keys = split(key, 1 + len(self.kernels))
        chosen = jnp.sum(chains.shared_uniform(choice_key) > jnp.cumsum(odds)[:-1])
        if not chains.first_step_is_trial:
            return self._scored_step(chosen, keys, chains, model, target)

        # A trial tries every kernel, so that its acceptance is the mixture's and not one's.
        def include(index: Array, before: Chains) -> Chains:
            fresh = dataclasses.replace(
                before, num_steps=chains.num_steps, total_acceptance=jnp.zeros(())
            )
            after = self._scored_step(index, keys, fresh, model, target)
            gained = jnp.where(trial, odds[index], 1) * after.total_acceptance
            return dataclasses.replace(after, total_acceptance=before.total_acceptance + gained)

        first, last = jnp.where(trial, 0, chosen), jnp.where(trial, odds.size - 1, chosen)
        return jax.lax.fori_loop(first, last + 1, include, chains)

    def _scored_step(
        self, chosen: Array, keys: list[Array], chains: Chains, model: FlatModel, target: Target
    ) -> Chains:
        choice = chains.tuning
        steps = [
            functools.partial(self.step_with, index, key, model=model, target=target)
            for index, key in enumerate(keys)
        ]
        moved = jax.lax.switch(chosen, steps, dataclasses.replace(chains, tuning=choice.tunings))
        old, new = chains.particles, moved.particles
        jump = jnp.sum(((new.position - old.position) / choice.scale) ** 2)
        if old.discrete is not None:
            jump += jnp.sum(new.discrete != old.discrete)
        cost = (moved.counts.evaluations - chains.counts.evaluations).astype(float)
        choice = dataclasses.replace(
            choice,
            tunings=moved.tuning,
            jumps=choice.jumps.at[chosen].add(jump),
            evaluations=choice.evaluations.at[chosen].add(cost),
        )
        return dataclasses.replace(moved, tuning=choice)


def _check_kernels(kernels: tuple[Kernel, ...]) -> tuple[Kernel, ...]:
    if not kernels:
        raise ValueError("kernels is empty; pass at least one.")
    for kernel in kernels:
        check_instance("each kernel", kernel, Kernel, "smcjax.kernels.hmc()")
    return kernels
