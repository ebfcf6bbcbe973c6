"""The evidence and the moments of each partial posterior."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.population import Population
from smcjax.core.pytree import PyTree, pytree
from smcjax.core.weights import accurate_mean, deviations, weighted_mean
from smcjax.models.flat import FlatModel
from smcjax.models.joint import latent_shapes
from smcjax.paths._data import Partial


@pytree
class Batches:
    """One row for each batch that this run took in. Past `num_batches`, reals are NaN.

    Attributes:
        num_batches: The number of batches.
        num_observations: How many observations the row's posterior is given.
        log_evidence: Their log marginal likelihood, by the plain SMC estimate.
        log_evidence_se: Its standard error.
        means: The posterior mean, in the structure of the parameters.
        variances: The posterior variance of each scalar.
    """

    num_batches: Array
    num_observations: Array
    log_evidence: Array
    log_evidence_se: Array
    means: PyTree
    variances: PyTree

    @classmethod
    def _empty(cls, capacity: int, model: FlatModel) -> Self:
        """No batch yet."""

        def column(*shape: int) -> Array:
            return jnp.full((capacity, *shape), jnp.nan, float)

        moments = jax.tree.map(lambda x: column(*x.shape), latent_shapes(model.joint))
        sizes = jnp.zeros(capacity, jnp.int32)
        return cls(jnp.int32(0), sizes, column(), column(), moments, moments)

    def _record(
        self,
        target: Partial,
        population: Population,
        model: FlatModel,
        evidence: tuple[Array, Array],
        sound: Array,
    ) -> Self:
        """Add a row, if the stage was `sound` and its target is the end of a bridge."""
        weights, complete = population.weights, sound & (target.power >= 1)
        values = model.map(
            lambda model, point: jax.tree.map(lambda x: x.astype(float), model.latent(point)[0]),
            population.particles.point,
        )
        mean = jax.tree.map(lambda x: accurate_mean(weights, x), values)
        variance = jax.tree.map(
            lambda x: weighted_mean(weights, deviations(weights, x) ** 2), values
        )
        index = jnp.where(complete, self.num_batches, self.log_evidence.size)
        columns = jax.tree.map(
            lambda column, value: column.at[index].set(value, mode="drop"),
            (
                self.num_observations,
                self.log_evidence,
                self.log_evidence_se,
                self.means,
                self.variances,
            ),
            (target.end, *evidence, mean, variance),
        )
        return type(self)(self.num_batches + complete, *columns)
