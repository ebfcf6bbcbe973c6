"""Models as peers take them: functions of one unconstrained vector."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import util

import smcjax
from smcjax._backend import pytree, static
from smcjax._core import Point
from smcjax._models import FlatModel, layout_of


class Flat(Protocol):
    """A pytree, so that its data are not compiled in."""

    def draw(self, key: jax.Array, count: int) -> jax.Array:
        """Draws from the prior, as rows."""

    def log_prior(self, position: jax.Array) -> jax.Array:
        """With the Jacobian."""

    def log_likelihood(self, position: jax.Array) -> jax.Array:
        """Never NaN."""


class Flattened(NamedTuple):
    """Any model as a `Flat`, so that every contender runs the same model code."""

    model: FlatModel

    @classmethod
    def of(cls, model: smcjax.Model) -> "Flattened":
        return cls(FlatModel(model._joint, layout_of(model._joint), 2**31, with_gradient=False))

    def draw(self, key: jax.Array, count: int) -> jax.Array:
        return self.model.draw(key, count).position.T

    def log_prior(self, position: jax.Array) -> jax.Array:
        return self.model.log_densities(Point(position))[0]

    def log_likelihood(self, position: jax.Array) -> jax.Array:
        value = self.model.log_densities(Point(position))[1]
        return jnp.where(jnp.isfinite(value), value, -1e30)


@pytree
class NumPyroFlat:
    """A NumPyro model as a `Flat` by NumPyro's own tools, for when the bridge is timed too."""

    function: Callable[..., None] = static()
    args: tuple[Any, ...]

    def draw(self, key: jax.Array, count: int) -> jax.Array:
        keys = jax.random.split(key, count)
        return jax.vmap(lambda key: ravel_pytree(self._draw_one(key))[0])(keys)

    def log_prior(self, position: jax.Array) -> jax.Array:
        def is_data(site: dict[str, Any]) -> bool:  # Jacobians are observed sites too
            return site.get("is_observed", False) and not site["name"].endswith("_log_det")

        prior = handlers.block(self.function, is_data)
        return -util.potential_energy(prior, self.args, {}, self._sites(position))

    def log_likelihood(self, position: jax.Array) -> jax.Array:
        values = util.constrain_fn(self.function, self.args, {}, self._sites(position))
        terms = util.log_likelihood(self.function, values, *self.args, batch_ndims=0)
        return sum(map(jnp.sum, terms.values()), start=jnp.zeros(()))

    def _draw_one(self, key: jax.Array) -> dict[str, jax.Array]:
        trace = handlers.trace(handlers.seed(self.function, key)).get_trace(*self.args)
        return {
            name: biject_to(site["fn"].support).inv(site["value"])
            for name, site in trace.items()
            if site["type"] == "sample" and not site["is_observed"]
        }

    def _sites(self, position: jax.Array) -> dict[str, jax.Array]:
        shapes = jax.eval_shape(self._draw_one, jax.random.key(0))
        return ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))[1](position)
