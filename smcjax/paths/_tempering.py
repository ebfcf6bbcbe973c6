"""The geometric path, prior x likelihood^temperature."""

from collections.abc import Sequence

from jax import Array

from .._backend import PyTree, check, is_traced, pytree, xp
from .._core import Population
from .._models import FlatModel, Joint, Layout
from ._protocol import Advance, Path, Target
from ._steps import Schedule, check_pace, next_power


def tempering(
    ess_fraction: float | None = None,
    *,
    schedule: Sequence[float] | Array | None = None,
    final: float = 1.0,
) -> Path:
    """Raise the likelihood to a power, the temperature, that goes from 0 to `final`.

    Args:
        ess_fraction: Each step is the one that keeps this fraction of the effective sample size,
            among the particles whose likelihood is not zero. The default is 0.5.
        schedule: Fixed temperatures instead, increasing up to `final`. A leading 0 is allowed.
        final: Any positive number. The evidence is the prior mean of likelihood^final.

    Reference: Dai, Heng, Jacob and Whiteley, "An invitation to sequential Monte Carlo samplers".
    """
    final = check.positive("final", final)
    pace = check_pace(ess_fraction, schedule, final)
    return Tempering(pace, final if is_traced(final) or final != 1 else None)


@pytree
class Tempered(Target):
    """The target at temperature power x final. Kernels only meet powers above zero.

    The final temperature is read as part of the likelihood, so starts and estimators need not
    know of it.
    """

    power: Array
    final: Array | None = None

    @property
    def temperature(self) -> Array:
        return self.power if self.final is None else self.power * self.final

    @property
    def progress(self) -> Array:
        return self.power

    @property
    def exponent(self) -> Array:
        return self.power

    def read(self, joint: Joint, free: PyTree) -> tuple[Array, Array]:
        log_prior, log_likelihood = joint.log_densities(free)
        return log_prior, log_likelihood if self.final is None else self.final * log_likelihood


@pytree
class Tempering(Path[Tempered]):
    pace: Schedule | float | Array
    final: float | Array | None

    name = "tempering"

    def start(self) -> Tempered:
        return Tempered(xp.zeros(()), None if self.final is None else xp.array(self.final, float))

    def advance(
        self,
        key: Array,
        target: Tempered,
        population: Population,
        model: FlatModel,
        goal: Array | None = None,
    ) -> Advance:
        if goal is not None:
            power = goal
        elif isinstance(self.pace, Schedule):
            power = self.pace.after(target.power)
        else:
            power = next_power(target.power, population, self.pace)
        particles = population.particles
        log_increments = (power - target.power) * particles.log_likelihood
        return Advance(Tempered(power, target.final), particles, log_increments)

    def finished(self, target: Tempered, layout: Layout) -> Array:
        return target.power >= 1

    def share_done(self, target: Tempered, layout: Layout) -> Array:
        return target.power

    def end(self, target: Tempered) -> Array:
        return target.temperature

    def last_log_density(self, joint: Joint, free: PyTree) -> Array:
        return xp.add(*self.start().read(joint, free))
