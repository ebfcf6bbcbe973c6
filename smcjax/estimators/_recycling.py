"""Estimators that reuse the particles, or the candidates, of every stage."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, check, pytree, static
from .._core import Particles, Population
from .._models import FlatModel
from ..densities import Density
from ..paths import Target
from ._archive import Archive
from ._expectation import expectation, for_each_run, values_of


def recycling(*, max_particles: int = 0, max_candidates: int = 0) -> "Recycling":
    """Fill `result.recycled` with estimates that use the whole run. Pass it as `recycle=`.

    "cis_pp" and "demix_pp" reuse each stage's particles. "cis_ip" and "demix_ip" reuse every
    candidate of an independent kernel, accepted or not. CIS evidence needs no storage; DeMix and
    all expectations need a buffer. A full buffer drops its oldest entries and raises a flag.

    Args:
        max_particles: The size of the particle buffer. A run adds (stages + 1) x num_particles.
        max_candidates: The size of the candidate buffer. A run adds up to `num_evaluations`.

    Reference: South, Pettitt and Drovandi, "Sequential Monte Carlo samplers with independent
    Markov chain Monte Carlo proposals", sections 2.2 and 3.2.
    """
    return Recycling(
        check.count("max_particles", max_particles, minimum=0),
        check.count("max_candidates", max_candidates, minimum=0),
    )


@pytree
class Recycled:
    """One recycling estimator's answer.

    Attributes:
        log_evidence: log Z.
        ess: The effective sample size for the posterior, by the weights alone.
        particles: The buffer, as in `Result`, or None without one. Unused places have no weight.
        weights: They sum to 1. None without a buffer.
    """

    log_evidence: Array
    ess: Array
    particles: PyTree
    weights: Array | None
    _chunk_size: int = static()

    def mean(self, fn: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The posterior mean of `fn(particle)`, or of the particle."""
        if self.weights is None:
            raise ValueError(
                "Only the evidence was kept. For expectations, give smcjax.estimators.recycling "
                "a buffer with max_particles or max_candidates."
            )
        return for_each_run(
            lambda run: expectation(run.weights, values_of(fn, run.particles, run._chunk_size)),
            self,
        )


@pytree
class Recycling:
    """The request to recycle."""

    max_particles: int = static()
    max_candidates: int = static()

    def scaled(self, factor: float, num_particles: int) -> Self:
        """With buffers for a run that is this many times as large."""
        sizes = (x and max(math.ceil(factor * x), num_particles) for x in vars(self).values())
        return replace(self, **dict(zip(vars(self), sizes, strict=True)))

    def check(self, num_particles: int, num_proposals: int) -> None:
        """Refuse a buffer that does not suit the run."""
        for name in ("max_particles", "max_candidates"):
            if 0 < (capacity := getattr(self, name)) < num_particles:
                raise ValueError(
                    f"{name}={capacity} cannot hold one stage of {num_particles} particles."
                )
        if self.max_candidates and num_proposals != 1:
            raise ValueError(
                f"max_candidates needs a kernel with one independent proposal, not {num_proposals}"
                "; use one such as smcjax.kernels.copula()."
            )

    def begin(
        self, draws: Particles, target: Target, proposals: tuple[Density, ...], max_stages: int
    ) -> "Recycler":
        """Record a run's first draws."""
        power = TargetSource(target, jnp.zeros(()))
        particles = Archive.starting_with(draws, power, max_stages, self.max_particles)
        if not proposals:
            return Recycler(particles, None)
        source = ProposalSource(proposals[0])
        candidates = Archive.starting_with(draws, source, max_stages, self.max_candidates)
        return Recycler(particles, candidates)


@pytree
class Recycler:
    """The archives of a run."""

    particles: Archive
    candidates: Archive | None

    def after_move(
        self, population: Population, target: Target, log_evidence: Array, constant: Array
    ) -> Self:
        """Add the moved particles, with their target normalised by this log constant.

        Particles are unbiased only when multiplied by their own run's estimate of it, so they count
        by the ratio of the two. A pilot's constant alone would pass its error on to every run.
        """
        source, moved = TargetSource(target, constant), population.particles
        log_shares = population.log_weights + jnp.log(population.size) + (log_evidence - constant)
        archive = self.particles.next_stage(source)
        return replace(self, particles=archive.add(moved, source.log_density(moved), log_shares))

    @property
    def overflowed(self) -> Array:
        """Whether a buffer has dropped anything."""
        return jnp.array([archive.overflowed for archive in self._archives().values()]).any()

    @property
    def ess(self) -> dict[str, Array]:
        """That of each stage, in each archive."""
        return {kind: archive.totals.ess for kind, archive in self._archives().items()}

    def estimates(
        self, model: FlatModel, ok: Array, fixed: dict[str, Array]
    ) -> dict[str, Recycled]:
        """Every estimator that the archives allow. `fixed` may hold a pilot's `ess`."""
        estimates = {}
        for kind, archive in self._archives().items():
            answers, particles = {"cis": archive.combined(fixed.get(kind))}, None
            if archive.buffer is not None:
                answers["demix"] = archive.mixed(archive.buffer)
                particles = model.constrain(archive.buffer.particles.point)
            for method, (log_evidence, ess, weights) in answers.items():
                estimates[f"{method}_{kind}"] = Recycled(
                    jnp.where(ok, log_evidence, jnp.nan), ess, particles, weights, model.chunk_size
                )
        return estimates

    def _archives(self) -> dict[str, Archive]:
        return {"pp": self.particles} | ({"ip": self.candidates} if self.candidates else {})


@pytree
class TargetSource:
    target: Target
    log_evidence: Array

    def log_density(self, particles: Particles) -> Array:
        return self.target.log_density(particles) - self.log_evidence


@pytree
class ProposalSource:
    density: Density

    def log_density(self, particles: Particles) -> Array:
        return self.density.log_prob(particles.position)
