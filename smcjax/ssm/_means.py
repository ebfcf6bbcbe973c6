"""The filtering means of a twisted run, whose own particles have seen the future.

If the model is linear and normal wherever a filter would go, they are Kalman's. Otherwise they come
from two filters that are guided by one observation at a time, and that check each other.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._backend import PyTree, folded, inverse_factor, product
from .._core import Flag, flags_of
from .._models import Function, entry_point
from ..estimators import expectation
from . import _laws as laws
from ._feynman_kac import Filtering, Step
from ._filter_results import FilterResult
from ._scan import Cloud, Scan
from ._series import at, prepend, put
from ._twisting import Linear, Peak, flattened, linearised, triangular

GREATEST_ERROR = 0.25  # of the means, as a root mean square in standard deviations
ERRORS, HARMLESS = 3.0, 0.5  # by which one log-likelihood may fall below another
_BENT = 0.05  # by which a linear model may miss a log density, or a state in its spreads
_DRAWS = 1000
_ROUNDING = 1e-5  # of a mean


class Figures(NamedTuple):
    """Those of each time, and the error of the means, which is infinite if they are of no use."""

    means: PyTree
    ess: Array
    log_increments: Array
    error: Array

    def given_to(self, twisted: FilterResult, series: PyTree) -> FilterResult:
        """The increments of the times that were seen are shifted, to sum to its log-likelihood."""
        deficit = twisted.log_likelihood - jnp.sum(self.log_increments)
        known = [jnp.any(~jnp.isnan(x).reshape(len(x), -1), 1) for x in jax.tree.leaves(series)]
        seen = jnp.any(jnp.stack(known), axis=0)
        return replace(
            twisted,
            flags=twisted.flags | flags_of((self.error > GREATEST_ERROR, Flag.DISAGREEMENT)),
            means=put(self.means, twisted.num_times - 1, at(twisted.means, -1)),
            ess=self.ess,
            log_increments=self.log_increments + seen * deficit / jnp.sum(seen),
        )


class _Normal(NamedTuple):
    """The law of a state, less the path's."""

    mean: Array
    factor: Array  # of its covariance

    def predicted(self, linear: Linear, noise: Array) -> "_Normal":
        """That of the next state, where the path took this noise."""
        mean = product(linear.by_previous, self.mean) - product(linear.by_noise, noise)
        columns = jnp.hstack([product(linear.by_previous, self.factor), linear.by_noise])
        return _Normal(mean, triangular(columns.T).T)

    def updated(self, linear: Linear) -> tuple["_Normal", Array]:
        """That given the observation, and its log density less that at the path."""
        size, seen = self.mean.size, product(linear.root, jnp.c_[self.factor, self.mean])
        rows = triangular(jnp.vstack([jnp.eye(size, size + 1), seen]))
        factor = product(self.factor, inverse_factor(rows[:size, :size].T).T)
        pull, cross = product(linear.slope, factor), rows[:size, size]
        rise = jnp.sum(linear.slope * self.mean + pull * (pull / 2 - cross)) - rows[-1, -1] ** 2 / 2
        law = _Normal(self.mean + product(factor, pull - cross), factor)
        return law, rise - jnp.sum(jnp.log(jnp.diag(rows)[:size]))


@entry_point(derivative=None)
def by_kalman(
    key: Array, process: Filtering, steps: Step, peak: Peak, fn: Function | None, run: FilterResult
) -> Figures:
    """The filter of the model as linearised about the peak, tried on its own draws at each time."""
    unravel = ravel_pytree(at(peak.states, 0))[1]

    def advance(last: tuple[_Normal, Any, Any], own: tuple[Any, ...]) -> tuple[Any, Any]:
        (old, old_gaps, previous), (step, linear, state, noise) = last, own
        white, fresh = jax.random.normal(folded(key, step.time), (2, _DRAWS, state.size))
        ahead = old.predicted(linear, noise)
        law, rise = ahead.updated(linear)
        draws = state + (law.mean + product(white, law.factor.T))
        gaps, states = draws - state, jax.vmap(unravel)(draws)

        def move(previous: PyTree, noise: Array) -> PyTree:
            return laws.from_noise(process.normal_law(previous, step.time), noise)

        bends = flattened(jax.vmap(move)(previous, fresh)) - state
        bends -= product(old_gaps, linear.by_previous.T) + product(fresh - noise, linear.by_noise.T)
        height = process.log_potential(None, unravel(state), step)
        misses = jax.vmap(process.log_potential, (None, 0, None))(None, states, step) - height
        misses -= product(gaps, linear.slope) - jnp.sum(product(gaps, linear.root.T) ** 2, 1) / 2
        bent = _in_spreads(bends, jnp.sum(ahead.factor**2, axis=1), state) + jnp.std(misses)
        means = unravel(state + law.mean)
        if fn is not None:
            means = expectation(jnp.ones(_DRAWS), jax.vmap(fn.__call__)(states))
        return (law, gaps, states), (means, height + rise, bent)

    states, noise = flattened(peak.states), peak.twist.noise
    inputs, size = (
        (steps, linearised(process, steps, peak.states, noise), states, noise),
        noise[0].size,
    )
    nothing = _Normal(jnp.zeros(size), jnp.zeros((size, size))), jnp.zeros((_DRAWS, size)), None
    last, first = advance(nothing, at(inputs, 0))
    later = jax.lax.scan(advance, last, at(inputs, slice(1, None)))[1]
    means, increments, bent = prepend(first, later)
    # Slight bends can add up over many times, which the twisted filter's weights then show.
    is_exact = jnp.all(bent < _BENT) & (run._cloud.variance * run.weights.size < _BENT)
    return Figures(means, run.ess, increments, jnp.where(is_exact, 0, jnp.inf))


@entry_point(derivative=None)
def by_guides(
    key: Array, scan: Scan, steps: Step, fn: Function | None, run: FilterResult
) -> Figures:
    """The average of two runs of the scan. They are lost if they fall short of the twisted run."""

    def record(cloud: Cloud, ancestors: Array) -> tuple[Any, ...]:
        weights, states = jnp.exp(cloud.normalised), flattened(cloud.particles)
        values = cloud.particles if fn is None else jax.vmap(fn.__call__)(cloud.particles)
        centre = expectation(weights, states)
        moments = centre, expectation(weights, (states - centre) ** 2)
        return expectation(weights, values), cloud.ess, cloud.log_increment, moments

    def filtered(key: Array) -> tuple[Any, ...]:
        cloud, records = scan.run(key, steps, record)
        variance = run._cloud.variance + cloud.variance
        deficit = run.log_likelihood - cloud.log_likelihood - variance / 2
        return deficit <= ERRORS * jnp.sqrt(variance) + HARMLESS, *records

    kept_up, *figures, (centres, variances) = jax.lax.map(filtered, jax.random.split(key))
    (means, ess, increments), centre, variance = jax.tree.map(
        lambda x: jnp.mean(x, axis=0), (figures, centres, variances)
    )
    last = expectation(run.weights, flattened(run.particles))
    error = jnp.maximum(
        _in_spreads(centres - centre, variance, centre),
        _in_spreads(centre[-1] - last, variance[-1], last) / 2,
    )
    return Figures(means, ess, increments, jnp.where(kept_up.all() & (error >= 0), error, jnp.inf))


def _in_spreads(gaps: Array, variances: Array, places: Array) -> Array:
    """The root mean square of the gaps, in standard deviations, which allow for rounding."""
    squares = gaps**2 / (variances + (_ROUNDING * places) ** 2)
    return jnp.sqrt(jnp.mean(jnp.where(gaps == 0, 0, squares)))
