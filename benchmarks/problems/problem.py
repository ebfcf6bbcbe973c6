"""What a reference problem consists of."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

import smcjax
from smcjax.core.population import Point
from smcjax.models.flat import FlatModel
from smcjax.models.joint import layout_of


class Flat(Protocol):
    """A model as peers take it: a pytree with functions of one unconstrained vector."""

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


class Problem(NamedTuple):
    """A model, and what is known of its posterior. Means are keyed as in `Result.summary`."""

    model: smcjax.Model
    log_evidence: float | None
    means: dict[str, float]
    reference_se: float = 0.0  # of `log_evidence`
    start: str | None = None

    def run(self, key: jax.Array, model: smcjax.Model, **options: Any) -> smcjax.Result:
        """Sample the model, which is an argument so that its data are not compiled in."""
        return smcjax.sample(key, model, start=self.start, **options)

    def worst_mean_error(self, result: smcjax.Result) -> float:
        """The largest error among the known means, in posterior standard deviations."""
        summary = result.summary() if self.means else {}
        errors = (abs(summary[n]["mean"] - m) / summary[n]["sd"] for n, m in self.means.items())
        return max(errors, default=0.0)
