"""What a run carries from stage to stage."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.population import Particles, Population
from smcjax.core.pytree import PyTree, pytree, static
from smcjax.core.shards import Shards
from smcjax.densities._protocol import Density
from smcjax.estimators._batches import Batches
from smcjax.estimators._errors import Errors
from smcjax.estimators._recycling import Recycler
from smcjax.models.flat import Counts, Start


@pytree
class History:
    """One entry for each stage. Past `num_stages`, reals are NaN and counts are 0.

    So are `acceptance`, `correlation` and `num_steps` in a stage that needed no move. While the
    default is finding the posterior its path has not begun, so `temperature` and `log_evidence`
    are 0.

    Attributes:
        temperature: Where on its path the stage ended: the temperature, the level, the tolerance,
            the number of observations or of components, or the t of a custom path.
        ess: The effective sample size after reweighting, before resampling.
        acceptance: The kernel's mean acceptance probability, or what it would be if adjusted.
        log_evidence: The log normalising constant of the stage's target.
        log_evidence_se: Its standard error.
        num_roots: The number of prior draws with a descendant left after the move.
        correlation: The correlation of moved particles with the start of their chains.
        num_steps: Kernel steps taken by each chain.
        num_evaluations: Evaluations of the likelihood in the stage.
        num_divergences: Trajectories of an unadjusted move that diverged.
    """

    temperature: Array
    ess: Array
    acceptance: Array
    log_evidence: Array
    log_evidence_se: Array
    num_roots: Array
    correlation: Array
    num_steps: Array
    num_evaluations: Array
    num_divergences: Array
    _progress: Array
    _surplus: Array  # evaluations that a kernel which loops did not need

    @classmethod
    def _empty(cls, capacity: int) -> Self:
        """A history with no stage in it."""
        real, count = jnp.full(capacity, jnp.nan, float), jnp.zeros(capacity, jnp.int32)
        return cls(real, real, real, real, real, count, real, count, count, count, real, count)

    def _record(self, stage: Array, **values: Array) -> Self:
        """Write some of a stage's entries."""
        columns = {name: getattr(self, name).at[stage].set(x) for name, x in values.items()}
        return dataclasses.replace(self, **columns)


@pytree
class SMCState:
    """A run between two stages, random key included. It is a pytree of fixed shape.

    `num_stages`, `status` and `history` mean what they do in a `Result`. The other fields are
    the sampler's own: read a state through `Sampler.result`.
    """

    num_stages: Array
    status: Array
    history: History
    _key: Array
    _seed: Array  # the words of the run's own key
    _population: Population
    _target: Any  # the path's own kind of `Target`
    _tuning: PyTree
    _log_evidence: Array
    _errors: Errors
    _counts: Counts
    _flags: Array
    _bad_coordinate: Array
    _start: Start | None
    _other_evaluations: Array  # before the first stage, or in one that was given up
    _recycler: Recycler | None
    _refiner: Density | None  # fitted in the last stage, if the kernel has no proposal to use
    _batches: Batches | None
    _course: Any = None  # what the plan's course remembers

    @property
    def _spent(self) -> Array:
        """All evaluations so far, as a real, since they may not fit an integer."""
        return self._other_evaluations + jnp.sum(self.history.num_evaluations, dtype=float)


@pytree
class Ending:
    """What a later run needs in order to go on from this one."""

    particles: Particles  # with the whole log density of the last target as their log prior
    log_weights: Array
    log_evidence: Array
    errors: Errors
    flags: Array
    ok: Array
    num_observations: Array
    num_chains: int = static()

    @property
    def shards(self) -> Shards:
        """The blocks in which the particles are stored."""
        return self.errors.roots.shards

    @property
    def chain_order(self) -> np.ndarray:
        """The particles' indices, one whole chain after another."""
        indices: Any = np.arange(self.log_weights.shape[-1])
        return np.asarray(self.shards.by_chain(indices, self.num_chains)).T.ravel()


@pytree
class Source:
    """What kind of run made a result, and from which key."""

    seed: Array
    end: Array  # the last temperature or level, or 1 on other paths
    path: type = static()
    frozen: bool = static()
    went_on: bool = static()

    @property
    def key(self) -> Array:
        """The run's key."""
        return jax.random.wrap_key_data(
            self.seed, impl="rbg" if self.seed.size > 2 else "threefry2x32"
        )
