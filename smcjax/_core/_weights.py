"""Arithmetic on importance weights."""

from jax import Array

from .._backend import logsumexp, weighted_sum, xp


def reweight(log_weights: Array, log_increments: Array) -> tuple[Array, Array]:
    """Multiply normalised weights by increments.

    Returns the new normalised log weights, and the log of the weighted mean increment, which
    estimates the ratio of successive normalising constants.
    """
    centred, shift = centre(log_weights, log_increments)
    log_ratio = logsumexp(log_weights + centred)
    return log_weights + centred - log_ratio, log_ratio + shift


def centre(log_weights: Array, log_values: Array) -> tuple[Array, Array]:
    """Subtract the largest value that has weight, so that a huge offset cannot swamp the weights.

    Returns the centred values, -inf where there is no weight, and the offset.
    """
    log_values = xp.where(log_weights > -xp.inf, log_values, -xp.inf)
    shift = xp.max(log_values)
    return log_values - shift, shift


def log_importance(log_target: Array, log_proposal: Array) -> Array:
    """Log importance weights. Where the target is zero so is the weight, whatever the proposal."""
    return xp.where(log_target > -xp.inf, log_target - log_proposal, -xp.inf)


def effective_sample_size(weights: Array) -> Array:
    """(sum w)^2 / sum w^2."""
    return xp.sum(weights) ** 2 / xp.sum(weights**2)


def tally(mask: Array) -> Array:
    """How many entries hold, over the last axis. A sum of reals compiles to fewer kernels."""
    return xp.sum(mask, axis=-1, dtype=float)


def average(weights: Array, values: Array) -> Array:
    """`weighted_mean` of values that are finite where there is no weight, in one pass fewer."""
    return weighted_sum(weights, values) / xp.sum(weights)


def weighted_mean(weights: Array, values: Array) -> Array:
    """Average over the last axis. A value without weight is ignored, even if it is not finite."""
    # Masking the values first would let XLA sum the products one by one, and lose three digits.
    return xp.sum(xp.where(weights > 0, weights * values, 0), axis=-1) / xp.sum(weights)


def at_heaviest(weights: Array, values: Array) -> Array:
    """The value with the most weight, on the last axis."""
    # XLA would bring a sharded array whole to every device in order to index it.
    chosen = xp.arange(weights.size) == xp.argmax(weights)
    return xp.sum(values, axis=-1, where=chosen).astype(values.dtype)


def deviations(weights: Array, values: Array) -> Array:
    """Values less their weighted mean over the last axis, and zero where there is no weight."""
    # Measuring from one of the values first keeps the mean accurate far from the origin.
    values = xp.where(weights > 0, values - at_heaviest(weights, values)[..., None], 0)
    return xp.where(weights > 0, values - average(weights, values)[..., None], 0)


def mean_deviation(weights: Array, values: Array) -> Array:
    """The weighted mean distance from the mean, over the last axis."""
    return average(weights, xp.abs(deviations(weights, values)))


def accurate_mean(weights: Array, values: Array) -> Array:
    """As `weighted_mean`, for values that may lie far from the origin."""
    reference = at_heaviest(weights, values)
    return reference + weighted_mean(weights, values - reference[..., None])
