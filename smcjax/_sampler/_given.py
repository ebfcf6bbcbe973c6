"""A start from distributions that the user gives."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, biject_to

from .._backend import PyTree, leaf_names, pytree
from .._core import Point
from .._models import FlatModel, Function, Prior, latent_shapes, priors, sites, traced
from ._start import Start


@pytree
class GivenStart(Start):
    """A draw outside the model's support comes out as NaN, and so gets no weight."""

    factors: Function

    @classmethod
    def matching(cls, model: FlatModel, start: PyTree) -> Self:
        """Check that `start` describes the model's parameters, and broadcast it to their shapes."""
        start = priors.checked_prior(start, argument="start")
        wanted = latent_shapes(model.joint)
        if isinstance(start, Distribution) and len(model.layout.names) == 1:
            start = jax.tree.unflatten(model.layout.structure, [start])
        sizes = zip(
            jax.tree.leaves(wanted), (site.size for site in model.layout.sites), strict=True
        )
        known = dict(zip(model.layout.names, sizes, strict=True))
        factors, structure = jax.tree.flatten(start, priors.is_factor)
        if not all(isinstance(x, Distribution | Prior) for x in factors):
            raise TypeError("start needs a density in JAX; give it as NumPyro's distributions.")
        factors = [
            _conform(name, factor, *known[name]) if name in known else factor
            for name, factor in zip(leaf_names(start, priors.is_factor), factors, strict=True)
        ]
        start = jax.tree.unflatten(structure, factors)
        drawn = jax.eval_shape(lambda: priors.sample(start, jax.random.key(0)))
        if jax.tree.map(jnp.shape, drawn) != jax.tree.map(jnp.shape, wanted):
            raise ValueError(
                f"start draws {_describe(drawn)}, but the model's parameters are "
                f"{_describe(wanted)}. Give a distribution for each, in the same structure."
            )
        own = cls(priors.bind_prior(start, argument="start"))
        return traced((own, model), _make_calls)[0]

    def prepare(self, key: Array, model: FlatModel) -> tuple[Self, Array, Array]:
        return self, jnp.array(True), jnp.int32(0)

    def draw(self, key: Array, model: FlatModel) -> Point:
        return model.locate(self.factors.apply(_draw, key))

    def log_prob(self, point: Point, model: FlatModel) -> Array:
        value, log_jacobian = model.latent(point)
        log_prob, supported = self.factors.apply(_log_prob, value)
        return jnp.where(supported, log_prob + log_jacobian, -jnp.inf)


def _make_calls(parts: tuple[GivenStart, FlatModel]) -> None:
    start, model = parts
    start.log_prob(start.draw(jax.random.key(0), model), model)


def _draw(factors: Callable[[], PyTree], key: Array) -> PyTree:
    return priors.sample(factors(), key)


def _log_prob(factors: Callable[[], PyTree], value: PyTree) -> tuple[Array, Array]:
    return priors.log_prob(factors(), value), priors.supports(factors(), value)


def _conform(name: str, factor: Any, value: jax.ShapeDtypeStruct, free_size: int) -> Any:
    if not isinstance(factor, Distribution):
        return factor
    if sites.is_improper(factor):
        raise ValueError(f"The start of {name!r} is improper; a start must give draws.")
    factor = factor.expand(value.shape) if value.shape and not factor.shape() else factor
    if sites.is_discrete(factor) == jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"{name!r} and its start must be both discrete or both continuous.")
    if sites.is_discrete(factor):
        return factor
    own_size = math.prod(biject_to(factor.support).inverse_shape(factor.shape()))
    if factor.shape() == value.shape and own_size != free_size:
        raise ValueError(
            f"The start of {name!r} varies in {own_size} dimensions, but the parameter in "
            f"{free_size}. Use a distribution with its support, such as a Dirichlet for a simplex."
        )
    return factor


def _describe(tree: PyTree) -> dict[str, tuple[int, ...]]:
    return dict(zip(leaf_names(tree), (leaf.shape for leaf in jax.tree.leaves(tree)), strict=True))
