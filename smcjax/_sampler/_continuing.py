"""A run that takes over the particles of an earlier one, and adds observations."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend import pytree
from .._core import Particles, Status, first_status
from .._models import Counts, Estimates, FlatModel
from .._results import FinalPopulation, Result
from ..paths import PartialPosterior, PathWrapper, Target
from ._algorithm import Wrapper
from ._plan import Plan
from ._start import Start
from ._state import State


@pytree
class Continuing(Wrapper):
    earlier: FinalPopulation

    def init(self, plan: Plan, key: Array) -> State:
        """Inherit that run, if its particles follow the posterior of the first observations."""
        earlier, target = self.earlier, PartialPosterior.given(self.earlier.num_observations)
        parts = replace(plan, start=_At(earlier), path=_From(plan.path, target))
        state = self.inner.init(parts, key)
        same = self._agrees(plan.model, state.population.particles)
        valid = earlier.ok & same & ~plan.path.finished(target, plan.model.layout)
        return replace(
            state,
            status=first_status((~valid, Status.CHANGED_DATA)),
            population=replace(state.population, log_weights=earlier.log_weights),
            log_evidence=earlier.log_evidence,
            errors=state.errors.continued_from(earlier.errors),
            flags=earlier.flags,
        )

    def _agrees(self, model: FlatModel, particles: Particles) -> Array:
        earlier = self.earlier
        if (new := Estimates.of(model, particles, earlier.num_observations)) is None:
            return jnp.all(
                particles.agrees_with(earlier.particles) | (earlier.log_weights == -jnp.inf)
            )
        assert earlier.estimates is not None
        return new.agree_with(earlier.estimates)

    def finish(self, plan: Plan, state: State) -> Result:
        result = self.inner.finish(plan, state)
        return replace(result, _provenance=replace(result._provenance, continued=True))

    def options(self) -> dict[str, Any]:
        return {"earlier": self.earlier.particles}


@pytree
class _At(Start):
    earlier: FinalPopulation

    def populate(self, key: Array, model: FlatModel, count: int) -> tuple[Particles, Counts]:
        particles, estimates = self.earlier.particles, self.earlier.estimates
        if estimates is not None and model.estimated:  # which are never made again
            return estimates.given_to(model, particles), Counts.zero()
        return model.evaluate(particles.point)


@pytree
class _From(PathWrapper):
    first: Target

    def start(self) -> Target:
        return self.first
