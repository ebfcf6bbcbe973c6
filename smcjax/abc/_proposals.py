"""The proposal g of the ABC kernels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import densities, kernels
from .._backend import PyTree, check, is_traced, nearly_normal, pytree, random_uniforms, static
from .._core import Point, Population
from .._models import FlatModel, Layout, apply_update, with_arrays
from ..densities import Density, Family, Preconditioner
from ..kernels import Discrete, Frequencies, Metropolis, propose_integers

_INDEPENDENT_SHARE = 0.75  # of the default's proposals for real parameters
_PARTICLES_PER_DIMENSION = 100  # of a Student t
_PARTICLES_PER_PARAMETER = 30  # of a mixture component
_MAX_COMPONENTS = 4
_DEGREES_OF_FREEDOM = 8


class Proposal:
    """A way to propose new points for many chains."""

    one_coordinate: bool = False  # whether a step makes as many updates as there are coordinates

    def init(self, layout: Layout, num_particles: int) -> PyTree:
        """The tuning before any particle is seen."""
        return None

    def tune(self, tuning: PyTree, population: Population) -> PyTree:
        """Fit the tuning to a weighted population."""
        return tuning

    def draw(
        self, key: Array, choices: Array, points: Point, tuning: PyTree, model: FlatModel
    ) -> tuple[Point, Array]:
        """New points, and log g(old | new) - log g(new | old) in the unconstrained space.

        A uniform in `choices` picks the kind of update, and is the same for all draws within it.
        """
        raise NotImplementedError


def random_walk(scale: PyTree = None, *, one_coordinate: bool = False) -> Proposal:
    """A Gaussian random walk, for the `proposal` of an ABC kernel.

    Args:
        scale: Its standard deviations, in the parameters' own units: one number, or a pytree like
            a particle. Steps of integers are rounded. By default the walk is in the unconstrained
            space, with 2.38^2 / d times the population's covariance.
        one_coordinate: Update one coordinate, picked at random, at a time. A step of the kernel
            is then as many updates as there are coordinates, as in section 3.2 of Lee.
    """
    one_coordinate = check.flag("one_coordinate", one_coordinate)
    if scale is None:
        return FittedProposal(one_coordinate, independent=False)
    scale = jax.tree.map(lambda x: jnp.asarray(x, float), with_arrays(scale))
    for leaf in jax.tree.leaves(scale):
        if not is_traced(leaf) and not jnp.all((leaf > 0) & (leaf < jnp.inf)):
            raise ValueError(f"scale must be positive and finite, but holds {leaf}.")
    return GivenWalk(scale, one_coordinate)


def custom_proposal(
    propose: Callable[..., PyTree],
    log_ratio: Callable[..., Array] | None = None,
    *,
    args: Sequence[object] = (),
) -> Proposal:
    """Your own `proposal` for an ABC kernel. The arguments are `smcjax.kernels.metropolis`'s."""
    metropolis = kernels.metropolis(propose, log_ratio, args=args)
    assert isinstance(metropolis, Metropolis)
    return CustomProposal(metropolis)


class _Fit(NamedTuple):
    spread: Preconditioner | None
    density: Density | None
    integers: Frequencies | None


@pytree
class FittedProposal(Proposal):
    """A random walk, or draws from a fitted density; or for integers, their default updates."""

    one_coordinate: bool = static()
    independent: bool = static()

    def init(self, layout: Layout, num_particles: int) -> _Fit:
        dimension, kind = layout.dimension, "diagonal" if self.one_coordinate else "auto"
        if num_particles <= dimension:
            kind = "diagonal"
        family = _family(dimension, num_particles) if dimension and self.independent else None
        return _Fit(
            Preconditioner.identity(kind, dimension, num_particles) if dimension else None,
            family.init(layout, num_particles) if family else None,
            Discrete().init(layout, num_particles) if layout.discrete_sites else None,
        )

    def tune(self, tuning: _Fit, population: Population) -> _Fit:
        spread, density, integers = tuning
        return _Fit(
            spread and spread.refit(population),
            density and density.refit(population),
            integers and Discrete().tune(integers, population),
        )

    def draw(
        self, key: Array, choices: Array, points: Point, tuning: _Fit, model: FlatModel
    ) -> tuple[Point, Array]:
        layout, (position, values), log_ratio = model.layout, points, jnp.zeros_like(choices)
        share = layout.dimension / layout.size
        if not self.one_coordinate and 0 < share < 1:
            share = 0.5
        real = choices < share
        if tuning.spread is not None:
            moved, log_ratio = self._move_reals(key, choices / share, position, tuning)
            position, log_ratio = jnp.where(real, moved, position), jnp.where(real, log_ratio, 0)
        if values is not None and tuning.integers is not None:
            # A chain uses these or the reals' uniforms, so they may be the same.
            uniforms = random_uniforms(key, (5, choices.size))
            new, changed, _ = propose_integers(values, uniforms, tuning.integers, layout)
            values = jnp.where(real, values, new)
            log_ratio = jnp.where(real | changed, log_ratio, -jnp.inf)
        return Point(position, values), log_ratio

    def _move_reals(
        self, key: Array, choices: Array, position: Array, tuning: _Fit
    ) -> tuple[Array, Array]:
        spread, density, _ = tuning
        assert spread is not None
        dimension = len(position)
        rows = max(dimension, density.noise_size if density else 0)
        uniforms = random_uniforms(key, (rows, choices.size))
        noise = 2.38 * nearly_normal(uniforms[:dimension])
        noise *= _picked(choices, dimension) if self.one_coordinate else dimension**-0.5
        walked = position + spread.colour(noise)
        if density is None:
            return walked, jnp.zeros_like(choices)
        drawn, afresh = density.draw(uniforms), choices < _INDEPENDENT_SHARE
        before, after = jnp.split(density.log_prob(jnp.hstack([position, drawn])), 2)
        return jnp.where(afresh, drawn, walked), jnp.where(afresh, before - after, 0)


@pytree
class GivenWalk(Proposal):
    scale: PyTree
    one_coordinate: bool = static()

    def draw(
        self, key: Array, choices: Array, points: Point, tuning: None, model: FlatModel
    ) -> tuple[Point, Array]:
        def walk(key: Array, old: PyTree, choice: Array) -> tuple[PyTree, Array]:
            leaves, structure = jax.tree.flatten(old)
            scales = jnp.concatenate([x.ravel() for x in self._scales(old, model.layout)])
            steps = scales * jax.random.normal(key, scales.shape)
            if self.one_coordinate:
                steps *= _picked(choice, steps.size)[:, 0]
            parts = jax.lax.split(steps, [x.size for x in leaves])
            return jax.tree.unflatten(structure, map(_stepped, leaves, parts)), jnp.zeros(())

        new, _, log_volume = apply_update("random_walk", walk, key, points, model, choices)
        return new, -log_volume

    def _scales(self, value: PyTree, layout: Layout) -> list[Array]:
        leaves = jax.tree.leaves(value)
        if any(x.size != site.size for x, site in zip(leaves, layout.sites, strict=True)):
            raise ValueError(
                "A random walk with a given scale cannot keep a constraint such as a sum of one. "
                "Leave scale out, or use smcjax.abc.custom_proposal."
            )
        scale = self.scale
        if isinstance(value, list) and isinstance(scale, Array) and scale.ndim:
            scale = list(scale)
        try:
            scales = jax.tree.leaves(jax.tree.broadcast(scale, value))
            return [jnp.broadcast_to(s, x.shape) for s, x in zip(scales, leaves, strict=True)]
        except ValueError:
            raise ValueError(
                f"scale must be one number, or match the parameters, {layout.shapes}."
            ) from None


@pytree
class CustomProposal(Proposal):
    metropolis: Metropolis

    def draw(
        self, key: Array, choices: Array, points: Point, tuning: None, model: FlatModel
    ) -> tuple[Point, Array]:
        return self.metropolis.draw(key, points, model)


def _family(dimension: int, num_particles: int) -> Family | None:
    """A density with so few parameters that it does not flatter the particles it is fitted to."""
    parameters = max(5, dimension * (dimension + 3) // 2)
    count = min(_MAX_COMPONENTS, num_particles // (_PARTICLES_PER_PARAMETER * parameters))
    if count > 1:
        return densities.mixture(count, degrees_of_freedom=_DEGREES_OF_FREEDOM)
    if num_particles >= _PARTICLES_PER_DIMENSION * dimension:
        return densities.student_t(max(_DEGREES_OF_FREEDOM, dimension))
    return None


def _picked(choices: Array, count: int) -> Array:
    """A mask of one among `count` rows, for each choice."""
    return jnp.arange(count)[:, None] == jnp.minimum(choices * count, count - 1).astype(int)


def _stepped(value: Array, step: Array) -> Array:
    step = step.reshape(value.shape)
    if value.dtype == bool:
        return value ^ (jnp.round(step) % 2 == 1)
    if jnp.issubdtype(value.dtype, jnp.integer):
        return value + jnp.round(step).astype(int).astype(value.dtype)
    return value + step
