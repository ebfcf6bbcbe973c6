"""Poisson and binomial log masses in which no large terms cancel.

The usual form takes log(y!) from y log(rate), which in 32 bits is off by 0.3 for a count of
400,000. Here a mass is that of the best rate, less the deviance from it.

Reference: Loader, "Fast and accurate computation of binomial probabilities".
"""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, xlogy
from numpyro.distributions.util import clamp_probs

Binomial: TypeAlias = dist.BinomialProbs | dist.BinomialLogits
COUNTS = dist.Poisson, dist.BinomialProbs, dist.BinomialLogits
_STIRLING = 16  # from here on two terms of the series leave under 1e-9


def log_mass(law: dist.Poisson | Binomial, value: Array) -> Array:
    """For one of `COUNTS`, within its support."""
    count = jnp.asarray(value, float)
    if isinstance(law, dist.Poisson):
        return _log_poisson(count, jnp.asarray(law.rate, float))
    return _log_binomial(count, law)


def _log_binomial(count: Array, law: Binomial) -> Array:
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
