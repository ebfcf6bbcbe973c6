"""Kernels built from a user's functions of one particle, or of one chain's flat vector."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, calling, check, pytree, random_uniforms, split, static
from .._core import SAMPLE_SIZE, Particles, Point, Population, invert_cdf
from .._models import FlatModel, Function, Layout, apply_update, bind, conform, random_call
from ._protocol import Chains, Kernel, Stage, real_dimension

_NUM_DRAWS = 4096  # given to `tune`; one size suits a population of any


def metropolis(
    propose: Callable[..., PyTree],
    log_ratio: Callable[..., Array] | None = None,
    *,
    args: Sequence[object] = (),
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
    update: Callable[..., PyTree], *, reversible: bool = False, args: Sequence[object] = ()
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
    return Gibbs(bind("update", update, args), check.flag("reversible", reversible))


@pytree
class Metropolis(Kernel):
    propose: Function
    log_ratio: Function | None

    moves_discrete = True

    def chain_length(self, layout: Layout) -> int:
        return 25 * (layout.size + 1)

    def draw(self, key: Array, points: Point, model: FlatModel) -> tuple[Point, Array]:
        """Proposals, and their log ratio in the unconstrained space."""

        def propose(key: Array, old: PyTree) -> tuple[PyTree, Array]:
            new = conform("propose", self.propose(key, old), old)
            if self.log_ratio is None:
                return new, jnp.zeros(())
            return new, check.scalar("log_ratio", self.log_ratio(old, new))

        points, log_ratio, log_volume = apply_update("propose", propose, key, points, model)
        # The proposal is a density of the user's values, so the Jacobian leaves the target's.
        return points, log_ratio - log_volume

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        current, model, target = chains.particles, stage.model, stage.target
        points, log_ratio = self.draw(key, current.point, model)
        proposal, cost = model.evaluate(points, current, key)
        log_ratio += target.log_density(proposal) - target.log_density(current)
        uniforms = random_uniforms(key, log_ratio.shape)
        return chains.metropolis(proposal, log_ratio, uniforms, None, cost)


@pytree
class Gibbs(Kernel):
    update: Function
    reversible: bool = static()

    moves_discrete = True

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        model, target = stage.model, stage.target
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


def custom(
    propose: Callable[..., Array],
    log_ratio: Callable[..., Array] | None = None,
    *,
    tune: Callable[..., PyTree] | None = None,
    needs_gradient: bool = False,
    args: Sequence[object] = (),
) -> Kernel:
    """Metropolis-Hastings with your own proposal q for any model, on the unconstrained vector.

    Below, `here` and `there` are states of one chain. Each has a `position` of length d, the
    current target's unnormalised `log_density`, and its `gradient`.

    Args:
        propose: `propose(key, here, tuning, *args)` returns a position.
        log_ratio: `log_ratio(here, there, tuning, *args)` is log q(here | there) -
            log q(there | here). Leave it out if the proposal is symmetric.
        tune: `tune(draws, *args)` returns each stage's `tuning`, a pytree of arrays, from 4,096
            equally weighted positions, with the shape (4096, d). Without it, `tuning` is None.
        needs_gradient: If not, `gradient` is None.
        args: Data for the three functions.
    """
    named = {"log_ratio": log_ratio, "tune": tune}
    ratio, fit = (None if x is None else bind(name, x, args) for name, x in named.items())
    gradient = check.flag("needs_gradient", needs_gradient)
    return CustomKernel(bind("propose", propose, args), ratio, fit, gradient)


class ChainState(NamedTuple):
    """What a user's proposal is told of a point."""

    position: Array
    log_density: Array
    gradient: Array | None


@pytree
class CustomKernel(Kernel):
    propose: Function
    log_ratio: Function | None
    fit: Function | None
    needs_gradient: bool = static()

    def chain_length(self, layout: Layout) -> int:
        return 50 * round(layout.size ** (1 / 3)) if self.needs_gradient else 25 * (layout.size + 1)

    def init(self, layout: Layout, num_particles: int) -> PyTree:
        return blank_tuning(self.fit, layout)

    def tune(self, tuning: PyTree, population: Population) -> PyTree:
        return tuned(self.fit, population)

    def step(self, key: Array, chains: Chains, stage: Stage) -> Chains:
        current, tuning = chains.particles, chains.tuning

        def seen(particles: Particles) -> ChainState:
            gradient = stage.target.gradient(particles) if self.needs_gradient else None
            return ChainState(particles.position, stage.target.log_density(particles), gradient)

        def propose(key: Array, here: ChainState) -> Array:
            with calling("propose(key, here, tuning, *args)"):
                position = self.propose.apply(random_call, key, here, tuning)
            return conform("propose", position, here.position)

        def correction(here: ChainState, there: ChainState) -> Array:
            assert self.log_ratio is not None
            with calling("log_ratio(here, there, tuning, *args)"):
                return check.scalar("log_ratio", self.log_ratio(here, there, tuning))

        propose_key, accept_key = split(key)
        here, keys = seen(current), split(propose_key, current.log_prior.size)
        proposal, cost = stage.model.evaluate(jax.vmap(propose, -1, -1)(keys, here), current, key)
        there = seen(proposal)
        log_ratio = there.log_density - here.log_density
        if self.log_ratio is not None:
            log_ratio += jax.vmap(correction, -1)(here, there)
        uniforms = random_uniforms(accept_key, log_ratio.shape)
        return chains.metropolis(proposal, log_ratio, uniforms, tuning, cost)


def blank_tuning(fit: Function | None, layout: Layout) -> PyTree:
    """Zeros in the shapes that a user's `tune` gives."""
    draws = jax.ShapeDtypeStruct((_NUM_DRAWS, real_dimension(layout)), jnp.result_type(float))
    shapes = jax.eval_shape(lambda x: _fitted(fit, x), draws)
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def tuned(fit: Function | None, population: Population) -> PyTree:
    """What it gives for equally weighted draws of the population."""
    position, weights = population.thinned(SAMPLE_SIZE)
    drawn = invert_cdf(weights, (jnp.arange(_NUM_DRAWS) + 0.5) / _NUM_DRAWS)
    return _fitted(fit, position[:, drawn].T)


def _fitted(fit: Function | None, draws: Array) -> PyTree:
    with calling("tune(draws, *args)"):
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), fit and fit(draws))
