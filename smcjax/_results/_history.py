"""What a result keeps of its run: every stage's figures, where it came from and how it ended."""

from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from .._backend import PyTree, Shards, at, jax_key, pytree, static, to_numpy, xp
from .._core import Particles
from .._models import Estimates
from ..estimators import Errors
from ._summary import evenly_spaced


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
        real, count = xp.full(capacity, xp.nan, float), xp.zeros(capacity, xp.int32)
        return cls(real, real, real, real, real, count, real, count, count, count, real, count)

    def _record(self, stage: Array, **values: Array) -> Self:
        """Write some of a stage's entries."""
        columns = {name: at(getattr(self, name))[stage].set(x) for name, x in values.items()}
        return replace(self, **columns)


@pytree
class FinalPopulation:
    """The last particles as the sampler held them, from which a later run can go on."""

    particles: Particles  # with the whole log density of the last target as their log prior
    log_weights: Array
    log_evidence: Array
    errors: Errors
    flags: Array
    ok: Array
    num_observations: Array
    num_chains: int = static()
    estimates: Estimates | None = None  # of the likelihood, if it has no exact value

    @property
    def shards(self) -> Shards:
        """The blocks in which the particles are stored."""
        return self.errors.roots.shards

    def sample(self, count: int) -> Particles:
        """So many particles of one run, in NumPy's arrays, evenly spaced by their weights."""
        order = self.chain_order
        drawn = order[evenly_spaced(np.exp(to_numpy(self.log_weights))[order], count)]
        return jax.tree.map(lambda x: to_numpy(x)[..., drawn], self.particles)

    @property
    def chain_order(self) -> np.ndarray:
        """The particles' indices, one whole chain after another."""
        indices: Any = np.arange(self.log_weights.shape[-1])
        return np.asarray(self.shards.by_chain(indices, self.num_chains)).T.ravel()


@pytree
class Provenance:
    """What kind of run made a result, and from which key."""

    seed: Array
    end: Array  # the last temperature or level, or 1 on other paths
    path: str = static()  # its name
    frozen: bool = static(default=False)
    continued: bool = static(default=False)

    @property
    def key(self) -> Array:
        """The run's key."""
        return jax_key(self.seed)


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
