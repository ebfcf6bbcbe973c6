"""Targets whose dimension grows."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._backend import PyTree, check, pytree
from .._core import Particles, Population
from .._models import FlatModel, Function, Joint, Layout, apply_update, bind, screened_weights
from ._data import count_observations
from ._protocol import Advance, Path, Target, some_coordinates
from ._steps import ess_holds


def growing(
    extend: Callable[..., tuple[PyTree, Array]],
    ess_fraction: float = 0.5,
    *,
    args: Sequence[object] = (),
) -> Path:
    """Build each particle a component at a time, and rejuvenate when the weights grow uneven.

    The model has the final shape. Term t of its log-likelihood, log L_t, may depend on components
    0 to t. Its prior must make the components independent, since those not yet built keep their
    prior draws: write any dependence into the terms, or use the innovations as parameters.

    Args:
        extend: `extend(key, x, t, *args)` draws component t from a proposal q. It returns x with
            that component replaced, and the log weight, log(prior(x_t) L_t / q(x_t)).
        ess_fraction: Particles are moved when their ESS is below this fraction of them.
        args: Data for `extend`.

    Reference: Dau and Chopin, "Waste-free sequential Monte Carlo", section 5.3.
    """
    return Growing(bind("extend", extend, args), check.fraction("ess_fraction", ess_fraction))


@pytree
class Grown(Target):
    """The prior, times the first `size` terms of the likelihood."""

    size: Array

    @property
    def temperature(self) -> Array:
        return self.size

    def read(self, joint: Joint, free: PyTree) -> tuple[Array, Array]:
        log_prior, terms = joint.log_terms(free)
        return log_prior, jnp.sum(terms, where=jnp.arange(terms.size) < self.size)

    def watched(self, particles: Particles) -> Array:
        # The prior includes the components not yet built, which a kernel need not move.
        return jnp.concatenate(
            [particles.log_likelihood[None], some_coordinates(particles, self.size)]
        )


@pytree
class Growing(Path[Grown]):
    extend: Function
    ess_fraction: float | Array

    rereads = True
    name = "growing"

    def check(self, layout: Layout) -> None:
        count_observations(layout)

    def min_stages(self, layout: Layout) -> int:
        return count_observations(layout)

    def start(self) -> Grown:
        return Grown(jnp.int32(0))

    def advance(
        self,
        key: Array,
        target: Grown,
        population: Population,
        model: FlatModel,
        goal: Array | None = None,
    ) -> Advance:
        def extend(
            function: Function, size: Array, key: Array, value: PyTree
        ) -> tuple[PyTree, Array]:
            return check.pair("extend", "log weight", function(key, value, size))

        old, update = population.particles, Partial(extend, self.extend, target.size)
        new, log_weights, _ = apply_update("extend", update, key, old.point, model)
        log_weights = jnp.where(jnp.isnan(new.position).any(axis=0), jnp.nan, log_weights)
        log_increments, counts = screened_weights(log_weights, population.log_weights > -jnp.inf)
        # The densities are now out of date, but nothing reads them before the next move.
        particles = Particles(
            new.position, old.log_prior, old.log_likelihood, discrete=new.discrete
        )
        return Advance(Grown(target.size + 1), particles, log_increments, counts)

    def finished(self, target: Grown, layout: Layout) -> Array:
        return target.size >= count_observations(layout)

    def needs_move(
        self, target: Grown, population: Population, layout: Layout, running: Array
    ) -> Array:
        return running & (self.finished(target, layout) | ~ess_holds(population, self.ess_fraction))
