"""Kernels built from a user's function of one particle, which may be any pytree."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from smcjax.core.checks import check_flag
from smcjax.core.noise import random_uniforms
from smcjax.core.population import Point, Population
from smcjax.core.pytree import PyTree, pytree, static
from smcjax.densities._protocol import Density
from smcjax.kernels._protocol import Chains, Kernel
from smcjax.models.bound import Function, bind
from smcjax.models.flat import FlatModel
from smcjax.models.joint import Layout
from smcjax.models.updates import apply_update, check_scalar, conform
from smcjax.paths._protocol import Target


def metropolis(
    propose: Callable[..., PyTree],
    log_ratio: Callable[..., Array] | None = None,
    *,
    args: Sequence[Any] = (),
) -> Kernel:
    """Metropolis-Hastings with your own proposal q, in the space of the prior's values.

    Args:
        propose: `propose(key, x, *args)` returns a whole particle x'. One outside the support
            is rejected.
        log_ratio: `log_ratio(x, x', *args)` is log q(x | x') - log q(x' | x). Leave it out if the
            proposal is symmetric.
        args: Data for both functions.

    Example:
        >>> import jax, smcjax
        >>> kernel = smcjax.kernels.metropolis(lambda key, n: n + jax.random.rademacher(key, ()))
    """
    ratio = None if log_ratio is None else bind("log_ratio", log_ratio, args)
    return Metropolis(bind("propose", propose, args), ratio)


def gibbs(
    update: Callable[..., PyTree], *, reversible: bool = False, args: Sequence[Any] = ()
) -> Kernel:
    """Apply your own update, which must leave the current target invariant. Nothing corrects it.

    Args:
        update: `update(key, x, temperature, *args)` returns a whole particle. `temperature` is
            the power of the likelihood under tempering, a vector with the power of each term
            under data tempering, the level under `levels`, the number of components built under
            `growing`, and t under `custom`.
        reversible: Whether it obeys detailed balance, as a random scan does and a sweep does not.
            If not, standard errors come from the spectral estimator.
        args: Data for `update`.
    """
    return Gibbs(bind("update", update, args), check_flag("reversible", reversible))


class Untuned:
    """A kernel that the user has tuned."""

    needs_gradient = False
    moves_discrete = True

    def init(self, layout: Layout, num_particles: int) -> None:
        return None

    def tune(self, tuning: None, population: Population) -> None:
        return None

    def proposals(self, tuning: None) -> tuple[Density, ...]:
        return ()


@pytree
class Metropolis(Untuned):
    propose: Function
    log_ratio: Function | None

    reversible = True

    def chain_length(self, layout: Layout) -> int:
        return 25 * (layout.size + 1)

    def draw(self, key: Array, points: Point, model: FlatModel) -> tuple[Point, Array]:
        """Proposals, and their log ratio in the unconstrained space."""

        def propose(key: Array, old: PyTree) -> tuple[PyTree, Array]:
            new = conform("propose", self.propose(key, old), old)
            if self.log_ratio is None:
                return new, jnp.zeros(())
            return new, check_scalar("log_ratio", self.log_ratio(old, new))

        points, log_ratio, log_volume = apply_update("propose", propose, key, points, model)
        # The proposal is a density of the user's values, so the Jacobian leaves the target's.
        return points, log_ratio - log_volume

    def step(self, key: Array, chains: Chains, model: FlatModel, target: Target) -> Chains:
        current = chains.particles
        points, log_ratio = self.draw(key, current.point, model)
        proposal, cost = model.evaluate(points, current, key)
        log_ratio += target.log_density(proposal) - target.log_density(current)
        uniforms = random_uniforms(key, log_ratio.shape)
        return chains.metropolis(proposal, log_ratio, uniforms, None, cost)


@pytree
class Gibbs(Untuned):
    update: Function
    reversible: bool = static()

    def chain_length(self, layout: Layout) -> int:
        return 50

    def step(self, key: Array, chains: Chains, model: FlatModel, target: Target) -> Chains:
        if model.start is not None:
            raise ValueError(
                "A Gibbs update is written for the path from the prior, and start changes that "
                "path. Leave start out, or use another kernel."
            )

        def update(key: Array, old: PyTree) -> tuple[PyTree, Array]:
            return self.update(key, old, target.setting(model.layout)), jnp.zeros(())

        current = chains.particles
        points, _, _ = apply_update("update", update, key, current.point, model)
        updated, cost = model.evaluate(points, current)
        # Rounding can leave an exact draw just outside the support.
        log_ratio = jnp.where(target.log_density(updated) > -jnp.inf, 0.0, -jnp.inf)
        return chains.metropolis(updated, log_ratio, jnp.full_like(log_ratio, 0.5), None, cost)
