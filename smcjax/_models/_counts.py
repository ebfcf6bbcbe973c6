"""Poisson and binomial log masses in which no large terms cancel.

The usual form takes log(y!) from y log(rate), which in 32 bits is off by 0.3 for a count of
400,000. Here a mass is that of the best rate, less the deviance from it.

Reference: Loader, "Fast and accurate computation of binomial probabilities".
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, xlogy
from numpyro.distributions.util import clamp_probs

from .._backend import is_traced
from ._arguments import as_jax

_KINDS = dist.Poisson, dist.BinomialProbs, dist.BinomialLogits
_LARGE = 1000  # below this count the usual form, which is faster, is off by under 0.001
_STIRLING = 16  # from here on two terms of the series leave under 1e-9


def log_prob(law: Any, value: Any) -> Array:
    """`law.log_prob(value)`, by these forms if it is one of NumPyro's laws that have them."""
    if not _has_form(law):
        return law.log_prob(value)
    if isinstance(law, dist.MaskedDistribution):
        return jnp.where(law._mask, log_prob(law.base_dist, jnp.where(_each(law), value, 0)), 0)
    if type(law) not in _KINDS:
        shape = jnp.broadcast_shapes(law.shape(), jnp.shape(value))
        terms = log_prob(law.base_dist, jnp.broadcast_to(value, shape))
        return terms.sum(range(len(shape) - law.event_dim, terms.ndim))
    count = jnp.asarray(value, float)
    if isinstance(law, dist.Poisson):
        terms = _log_poisson(count, jnp.asarray(law.rate, float))
    else:
        terms = _log_binomial(count, law)
    return jnp.where(law.support(value), terms, -jnp.inf) if law._validate_args else terms


def log_prob_of_data(law: Any, data: Any) -> Array:
    """The same, but by the usual form if the counts are all small."""
    # NumPyro checks a plain number with NumPy, which fails on a support that has a traced bound.
    value = jax.tree.map(as_jax, data)
    if not _has_form(law):
        return law.log_prob(value)
    sizes = getattr(_core(law), "total_count", data)
    if not is_traced(sizes):
        large = np.any(np.asarray(sizes) > _LARGE)
        return log_prob(law, value) if large else law.log_prob(value)
    forms = lambda: log_prob(law, value), lambda: jnp.asarray(law.log_prob(value), float)
    return jax.lax.cond(jnp.any(sizes > _LARGE), *forms)


def hold_zero_rates(law: Any) -> None:
    """Where an indicator makes a Poisson rate 0, its gradient would spoil every other with NaN."""
    if isinstance(core := _core(law), dist.Poisson) and is_traced(core.rate):
        core.rate = jnp.where(core.rate == 0, jax.lax.stop_gradient(core.rate), core.rate)


def _core(law: Any) -> Any:
    wrapped = type(law) in (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)
    return _core(law.base_dist) if wrapped else law


def _has_form(law: Any) -> bool:
    return type(_core(law)) in _KINDS


def _each(masked: dist.MaskedDistribution) -> Array:
    return jnp.asarray(masked._mask)[(..., *[None] * masked.event_dim)]


def _log_binomial(count: Array, law: Any) -> Array:
    """Successes and failures are two Poisson counts, given their sum."""
    if isinstance(law, dist.BinomialLogits):
        chances = jax.nn.sigmoid(law.logits), jax.nn.sigmoid(-law.logits)
    else:
        chances = clamp_probs(law.probs), 1 - clamp_probs(law.probs)
    total, least = jnp.asarray(law.total_count, float), jnp.finfo(count.dtype).tiny
    hits, misses = (total * jnp.maximum(x, least) for x in chances)
    terms = _log_poisson(count, hits) + _log_poisson(total - count, misses) - _log_peak(total)
    return jnp.where(count > total, -jnp.inf, terms)


def _log_poisson(count: Array, rate: Array) -> Array:
    some, gap = jnp.where(count > 0, count, 1), rate - count
    near = abs(gap) < some / 2
    log_ratio = jnp.where(
        near,
        jnp.log1p(jnp.where(near, gap, 0) / some),
        jnp.log(jnp.where(near | (count == 0), 1, rate)) - jnp.log(some),
    )
    return _log_peak(count) + (count * log_ratio - gap)


def _log_peak(count: Array) -> Array:
    """Of a Poisson count that equals its rate."""
    small, large = jnp.minimum(count, _STIRLING), jnp.maximum(count, _STIRLING)
    series = -jnp.log(2 * math.pi * large) / 2 - (1 - 1 / (30 * large**2)) / (12 * large)
    direct = jnp.where(count == 0, 0, xlogy(small, small) - small - gammaln(small + 1))
    return jnp.where(count < _STIRLING, direct, series)
