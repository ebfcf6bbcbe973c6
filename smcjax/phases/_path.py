"""Tempering beside a reference density, which guides the kernel and can begin the path."""

from dataclasses import replace

from jax import Array

from .._backend import pytree, xp
from .._core import Particles, Population
from .._models import FlatModel, Layout
from .._reference import Reference
from ..paths import Advance, Path, Target, Tempered, ess_step, stepped
from ._places import Box


@pytree
class GuidedTarget(Target):
    """While finding, prior x likelihood^power. While weighing, q^(1 - power) x posterior^power.

    Each particle carries the log density of the reference q as its `memory`.
    """

    power: Array
    weighing: Array
    reference: Reference
    steps_left: Array  # within which the power must reach 1
    effort: Array  # the multiple of their usual steps that chains take
    stale: Array  # whether the particles lack their gradients
    box: Box

    @property
    def temperature(self) -> Array:
        """The path that gives the evidence has not begun while the posterior is being found."""
        return xp.where(self.weighing, self.power, 0)

    @property
    def is_settling(self) -> Array:
        """Whether chains that are still finding have reached the posterior."""
        return ~self.weighing & (self.power >= 1)

    @property
    def exponents(self) -> tuple[Array, Array]:
        """The powers of the prior and the likelihood. What the first lacks of 1 is that of q."""
        return xp.where(self.weighing, self.power, 1), self.power

    def log_density(self, particles: Particles) -> Array:
        of_prior = self.exponents[0]
        own = of_prior * particles.log_prior + self.power * particles.log_likelihood
        return own + xp.where(of_prior < 1, (1 - self.power) * particles.memory, 0)

    def gradient(self, particles: Particles) -> Array:
        """That of the model's part of the log density."""
        return particles.gradient(*self.exponents)


def log_importance_of(particles: Particles) -> Array:
    """log(prior x likelihood / reference)."""
    log_weights = particles.log_prior + particles.log_likelihood - particles.memory
    return xp.where(xp.isfinite(log_weights), log_weights, -xp.inf)


@pytree
class GuidedTempering(Path[GuidedTarget]):
    """Its steps keep a fraction of the ESS, unless that would take more than are left."""

    finding_fraction: float | Array
    weighing_fraction: float | Array

    name = "tempering"

    def start(self) -> Target:
        return Tempered(xp.zeros(()))

    def advance(
        self,
        key: Array,
        target: GuidedTarget,
        population: Population,
        model: FlatModel,
        goal: Array | None = None,
    ) -> Advance:
        particles, old = population.particles, target.power
        slopes = xp.where(target.weighing, log_importance_of(particles), particles.log_likelihood)
        fraction = xp.where(target.weighing, self.weighing_fraction, self.finding_fraction)
        step = ess_step(population.log_weights, slopes, fraction, xp.maximum(1 - old, 1e-6))
        left = xp.maximum(target.steps_left, 1)
        power = xp.maximum(stepped(old, step), xp.where(left > 1, old ** (1 - 1 / left), 1))
        log_increments = xp.where(slopes > -xp.inf, (power - old) * slopes, -xp.inf)
        target = replace(target, power=power, steps_left=left - 1)
        return Advance(target, particles, log_increments)

    def finished(self, target: GuidedTarget, layout: Layout) -> Array:
        return target.weighing & (target.power >= 1)

    def share_done(self, target: GuidedTarget, layout: Layout) -> Array:
        return target.temperature

    def end(self, target: GuidedTarget) -> Array:
        return target.temperature
