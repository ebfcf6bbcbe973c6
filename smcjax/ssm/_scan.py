"""The Feynman-Kac scan that every filter and conditional filter runs: resample, move, weight.

Reference: Dai, Heng, Jacob and Whiteley, "An invitation to sequential Monte Carlo samplers",
Algorithm S1.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend import (
    PyTree,
    cond,
    folded,
    lane_keys,
    pytree,
    random_uniforms,
    repeated,
    static,
)
from .._core import SCHEMES, Status, first_status, invert_cdf
from ._families import Families
from ._feynman_kac import FeynmanKac, Step
from ._series import at, length, put


class Cloud(NamedTuple):
    """The particles at one time, as the user's pytrees on a first axis, and the account so far."""

    particles: PyTree
    log_weights: Array
    log_increment: Array  # the log of their sum, which estimates the last ratio of constants
    ess: Array
    least_ess: Array  # at earlier times, with any look-ahead
    log_sum: Array  # of the increments
    rounding: Array  # that the sum has lost
    num_nans: Array
    num_valid: Array  # the times before the first at which no weight was left, or one was infinite
    status: Array
    families: Families | None

    @property
    def normalised(self) -> Array:
        """Log weights that sum to one, or all -inf after a failure."""
        valid = jnp.isfinite(self.log_increment)
        return jnp.where(valid, self.log_weights - self.log_increment, -jnp.inf)

    @property
    def log_likelihood(self) -> Array:
        return self.unless_failed(self.log_sum + self.rounding)

    @property
    def variance(self) -> Array:
        """That of the log-likelihood."""
        assert self.families is not None
        variance = self.families.variance_at(jnp.exp(self.normalised))
        return jnp.where(self.status == Status.SUCCESS, jnp.maximum(variance, 0), jnp.nan)

    def unless_failed(self, log_value: Array) -> Array:
        """A log estimate, or after a failure, -inf if the weights were zero and otherwise NaN."""
        failed = jnp.where(self.status == Status.ZERO_LIKELIHOOD, -jnp.inf, jnp.nan)
        return jnp.where(self.status == Status.SUCCESS, log_value, failed)


class Generation(NamedTuple):
    """A filter's particles, with a first axis of time.

    Attributes:
        particles: The states, by [time, particle, ...].
        log_weights: Normalised at each time.
        ancestors: The index of each particle's parent, among the particles of the time before.
    """

    particles: PyTree
    log_weights: Array
    ancestors: Array

    @classmethod
    def _of(cls, cloud: Cloud, ancestors: Array) -> "Generation":
        return cls(cloud.particles, cloud.normalised, ancestors)


@pytree
class Scan:
    """A particle system. Given a reference path it is conditional, and particle 0 follows that."""

    process: FeynmanKac
    ess_fraction: float | Array | None  # None: resample at every time
    num_particles: int = static()
    resampling: str | None = static()  # None: independent draws in no order
    samples_ancestors: bool = static(default=False)
    keeps_families: bool = static(default=False, compare=False)

    def start(self, key: Array, step: Step, reference: PyTree = None) -> Cloud:
        """The cloud at time 0."""
        zero, count, size = jnp.zeros(()), jnp.int32(0), jnp.array(self.num_particles, float)
        families = Families.founded(self.num_particles) if self.keeps_families else None
        empty = Cloud(None, zero, zero, size, size, zero, zero, count, count, count, families)
        step = self.process.prepared(None, self._even, step)
        return self._moved(folded(key, step.time), empty, None, self._even, step, reference)

    def advance(
        self, key: Array, cloud: Cloud, step: Step, reference: PyTree = None
    ) -> tuple[Cloud, Array]:
        """The cloud at the next time, and its ancestors. Every time takes the same key."""
        key, log_weights = folded(key, step.time), cloud.normalised
        ess, log_total, favoured = cloud.ess, jnp.zeros(()), log_weights
        step = self.process.prepared(cloud.particles, log_weights, step)
        if (look_ahead := self.process.log_look_ahead(cloud.particles, step)) is not None:
            favoured, log_total, ess, nans = _weigh(log_weights, look_ahead)
            cloud = cloud._replace(num_nans=cloud.num_nans + nans)

        def resample() -> tuple[PyTree, Array, Array, Families | None]:
            weights = jnp.exp(favoured - log_total)
            ancestors = self._draw_ancestors(key, weights, cloud, step, reference)
            lost = 0 if look_ahead is None else log_total - at(look_ahead, ancestors)
            even = jnp.where(ess > 0, self._even + lost, -jnp.inf)
            families = cloud.families and cloud.families.resampled(weights, ancestors)
            return at(cloud.particles, ancestors), even, ancestors, families

        def keep() -> tuple[PyTree, Array, Array, Families | None]:
            ancestors = jnp.arange(self.num_particles, dtype=jnp.int32)
            return cloud.particles, log_weights, ancestors, cloud.families

        if self.ess_fraction is None:
            parents, log_weights, ancestors, families = resample()
        else:
            uneven = ess < self.ess_fraction * self.num_particles
            parents, log_weights, ancestors, families = cond(uneven, resample, keep)
        cloud = cloud._replace(least_ess=jnp.fmin(cloud.least_ess, ess), families=families)
        return self._moved(key, cloud, parents, log_weights, step, reference), ancestors

    def run(
        self, key: Array, steps: Step, record: Callable[..., PyTree], path: PyTree = None
    ) -> tuple[Cloud, PyTree]:
        """The last cloud, and `record(cloud, ancestors)` at every time."""

        def advance(time: Array, carry: tuple[Cloud, PyTree]) -> tuple[Cloud, PyTree]:
            step = at(steps, time)._replace(time=time)
            cloud, ancestors = self.advance(key, carry[0], step, at(path, time))
            return cloud, put(carry[1], time, record(cloud, ancestors))

        first, count = self.start(key, *at((steps, path), 0)), length(steps)
        records = repeated(count, record(first, jnp.arange(self.num_particles, dtype=jnp.int32)))
        return jax.lax.fori_loop(jnp.int32(1), jnp.int32(count), advance, (first, records))

    @property
    def _even(self) -> Array:
        return jnp.full(self.num_particles, -math.log(self.num_particles), float)

    def _draw_ancestors(
        self, key: Array, weights: Array, cloud: Cloud, step: Step, reference: PyTree
    ) -> Array:
        if self.resampling is not None:
            return SCHEMES[self.resampling](key, weights, self.num_particles)
        uniforms = random_uniforms(key, weights.shape)
        ancestors, own = invert_cdf(weights, uniforms), jnp.int32(0)
        if reference is None:
            return ancestors
        if self.samples_ancestors:
            earlier = cloud.particles, cloud.normalised
            own, _ = draw_parent(self.process, *earlier, reference, step, own, uniforms[0])
        return jnp.where(jnp.arange(weights.size) == 0, own, ancestors)

    def _moved(
        self,
        key: Array,
        cloud: Cloud,
        parents: PyTree,
        log_weights: Array,
        step: Step,
        reference: PyTree,
    ) -> Cloud:
        def move(key: Array, parent: PyTree, index: Array) -> tuple[PyTree, Array]:
            pin = None if reference is None else (index == 0, reference)
            return self.process.move(key, parent, step, pin)

        count = self.num_particles
        particles, increments = jax.vmap(move)(lane_keys(key, count), parents, jnp.arange(count))
        log_weights, log_increment, ess, nans = _weigh(log_weights, increments)
        valid = (cloud.status == Status.SUCCESS) & jnp.isfinite(log_increment)
        fault = first_status(
            (cloud.status != Status.SUCCESS, cloud.status),
            (valid, Status.SUCCESS),
            (log_increment != -jnp.inf, Status.INFINITE_LIKELIHOOD),
            (nans > 0, Status.NAN_LIKELIHOOD),
            (~valid, Status.ZERO_LIKELIHOOD),
        )
        # Kahan's sum: in 32 bits, a plain one loses a long series' later terms.
        term = log_increment + cloud.rounding
        log_sum = cloud.log_sum + term
        rounding = term - (log_sum - cloud.log_sum)
        sums = cloud.least_ess, log_sum, rounding
        counts = cloud.num_nans + nans, cloud.num_valid + valid
        return Cloud(
            particles, log_weights, log_increment, ess, *sums, *counts, fault, cloud.families
        )


def draw_parent(
    process: FeynmanKac,
    particles: PyTree,
    log_weights: Array,
    child: PyTree,
    step: Step,
    parent: Array,
    uniform: Array,
) -> tuple[Array, Array]:
    """Draw a child's parent anew from the backward kernel, and say if the density was unusable.

    It keeps its parent if none could have led to it, as when rounding hides a deterministic link.
    """
    links = jax.vmap(lambda previous: process.log_link(previous, child, step))(particles)
    log_weights += links
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    highest = jnp.max(log_weights)
    drawn = invert_cdf(jnp.exp(log_weights - highest), uniform)
    return jnp.where(jnp.isfinite(highest), drawn, parent), ~(at(links, parent) < jnp.inf)


def _weigh(log_weights: Array, log_factors: Array) -> tuple[Array, Array, Array, Array]:
    """The products, with NaN as zero; their log sum; their ESS; and the number of NaN factors."""
    products = jnp.where(log_weights > -jnp.inf, log_weights + log_factors, -jnp.inf)
    nans = jnp.isnan(products)
    products = jnp.where(nans, -jnp.inf, products)
    highest = jnp.max(products)
    weights = jnp.exp(products - highest)
    total = jnp.sum(weights)
    log_total = jnp.where(jnp.isfinite(highest), highest + jnp.log(total), highest)
    return products, log_total, total**2 / jnp.sum(weights**2), jnp.sum(nans, dtype=jnp.int32)
