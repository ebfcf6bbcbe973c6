"""Partial posteriors, with a geometric bridge from each to the next."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import PyTree, check, is_traced, pytree, static
from .._core import Particles, Population
from .._models import Counts, FlatModel, Joint, Layout
from ._protocol import Advance, Path, Target
from ._steps import ess_holds, next_power


def data_tempering(
    batch_size: int = 1, ess_fraction: float = 0.5, *, num_observations: int | None = None
) -> Path:
    """Take in the observations a batch at a time, in order, and fill `result.batches`.

    The log-likelihood must have a term for each observation. In a NumPyro model, observation i is
    index i on the first axis of every observed array. To go on from a finished run, give that run
    as `start` and a model that holds the old observations followed by the new.

    Args:
        batch_size: The last batch may be smaller.
        ess_fraction: A batch that would keep less than this fraction of the effective sample size
            is tempered in. Particles are moved when their ESS is below this fraction of them.
        num_observations: Stop after this many. A new value compiles nothing, so a stream can be
            written into arrays of a fixed size, padded with any valid data.

    Reference: Dai, Heng, Jacob and Whiteley, "An invitation to sequential Monte Carlo samplers",
    section S4.
    """
    if num_observations is not None and not is_traced(num_observations):
        num_observations = check.count("num_observations", num_observations)
    fraction = check.fraction("ess_fraction", ess_fraction)
    return DataTempering(fraction, num_observations, check.count("batch_size", batch_size))


@pytree
class PartialPosterior(Target):
    """The posterior given observations [0, begin), times the likelihood of [begin, end)^power.

    Particles carry the former as their prior.
    """

    begin: Array
    end: Array
    power: Array

    @classmethod
    def given(cls, count: Array | int) -> Self:
        """The posterior given the first `count` observations."""
        return cls(jnp.int32(count), jnp.int32(count), jnp.ones(()))

    @property
    def temperature(self) -> Array:
        return self.begin + self.power * (self.end - self.begin)

    @property
    def progress(self) -> Array:
        return self.power

    @property
    def exponent(self) -> Array:
        return self.power

    @property
    def window(self) -> tuple[Array, Array]:
        return self.begin, self.end

    def setting(self, layout: Layout) -> Array:
        index = jnp.arange(count_observations(layout))
        return jnp.where(index < self.begin, 1, jnp.where(index < self.end, self.power, 0))

    def read(self, joint: Joint, free: PyTree) -> tuple[Array, Array]:
        log_prior, terms = joint.log_terms(free)
        index = jnp.arange(terms.size)
        past = jnp.sum(terms, where=index < self.begin)
        batch = jnp.sum(terms, where=(self.begin <= index) & (index < self.end))
        # A fault in the past belongs to the likelihood, where it is counted.
        finite = jnp.isfinite(past + batch)
        fixed = jax.lax.stop_gradient(batch)
        # The prior takes the whole gradient, so that one backward pass gives it.
        log_prior += jnp.where(finite, past + self.power * (batch - fixed), 0)
        return log_prior, jnp.where(finite, fixed, jax.lax.stop_gradient(past) + fixed)


@pytree
class _Batch:
    """Reads one batch alone, as a slice, so that XLA can skip much of the work for the others."""

    target: PartialPosterior
    size: int = static()

    @property
    def window(self) -> tuple[Array, Array]:
        return self.target.window

    def read(self, joint: Joint, free: PyTree) -> tuple[Array, Array]:
        _, terms = joint.log_terms(free)
        size = min(self.size, terms.size)
        first = jnp.minimum(self.target.begin, terms.size - size)
        index = first + jnp.arange(size)
        inside = (self.target.begin <= index) & (index < self.target.end)
        batch = jax.lax.dynamic_slice_in_dim(terms, first, size)
        return jnp.zeros(()), jnp.sum(batch, where=inside)


@pytree
class DataTempering(Path[PartialPosterior]):
    ess_fraction: float | Array
    num_observations: int | Array | None
    batch_size: int = static()

    rereads = True
    name = "data_tempering"

    def check(self, layout: Layout) -> None:
        total, wanted = count_observations(layout), self.num_observations
        if isinstance(wanted, int) and wanted > total:
            raise ValueError(f"num_observations={wanted}, but the model holds only {total}.")

    def min_stages(self, layout: Layout) -> int:
        return -(-count_observations(layout) // self.batch_size)

    def last(self, layout: Layout) -> Array:
        """The number of observations at which it ends."""
        total = count_observations(layout)
        wanted = total if self.num_observations is None else self.num_observations
        return jnp.clip(wanted, 0, total).astype(jnp.int32)

    def last_log_density(self, joint: Joint, free: PyTree) -> Array:
        log_prior, terms = joint.log_terms(free)
        seen = terms.size if self.num_observations is None else self.num_observations
        return log_prior + jnp.sum(terms, where=jnp.arange(terms.size) < seen)

    def start(self) -> PartialPosterior:
        return PartialPosterior.given(0)

    def advance(
        self,
        key: Array,
        target: PartialPosterior,
        population: Population,
        model: FlatModel,
        goal: Array | None = None,
    ) -> Advance:
        particles = population.particles

        def open_batch() -> tuple[PartialPosterior, Particles, Counts]:
            end = jnp.minimum(target.end + self.batch_size, self.last(model.layout))
            opened = PartialPosterior(target.end, end, jnp.zeros(()))
            batch, counts = model.next_batch(key, particles, _Batch(opened, self.batch_size))
            return opened, replace(batch, log_prior=target.log_density(particles)), counts

        def go_on() -> tuple[PartialPosterior, Particles, Counts]:
            return target, particles, Counts.zero()

        bridge, current, counts = jax.lax.cond(target.power >= 1, open_batch, go_on)
        if (power := goal) is None:
            power = next_power(bridge.power, population.holding(current), self.ess_fraction)
        following = replace(bridge, power=power)
        return Advance(following, current, (power - bridge.power) * current.log_likelihood, counts)

    def resumes_at(self, progress: Array) -> Array:
        return jnp.where(progress >= 1, 0, progress)

    def finished(self, target: PartialPosterior, layout: Layout) -> Array:
        return (target.power >= 1) & (target.end >= self.last(layout))

    def share_done(self, target: PartialPosterior, layout: Layout) -> Array:
        return target.temperature / self.last(layout)

    def needs_move(
        self, target: PartialPosterior, population: Population, layout: Layout, running: Array
    ) -> Array:
        even = (target.power >= 1) & ess_holds(population, self.ess_fraction)
        return running & (self.finished(target, layout) | ~even)


def count_observations(layout: Layout) -> int:
    """The number of terms in the log-likelihood. Raises if it has none."""
    if not layout.num_observations:
        raise ValueError(
            "This path takes in the observations in turn, but the model's log-likelihood is a "
            "scalar or empty. Return a vector with one term for each observation, without summing "
            "it. In NumPyro, observe the data in a plate, not with to_event or a single factor."
        )
    return layout.num_observations
