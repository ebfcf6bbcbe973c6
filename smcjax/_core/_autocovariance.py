"""The asymptotic variance of Markov chains, from their autocovariances."""

from jax import Array

from .._backend import cummin, platform, xp

# At this width, the window loses 5% of the variance of a slowly mixing autoregression.
_WINDOW_IN_AUTOCORRELATION_TIMES = 5
# That width misses a weak but slow component, so use as wide a window as leaves 12% of noise.
_WINDOWS_IN_SAMPLE = 100
_FEW_LAGS = 32


def autocovariances(chains: Array) -> Array:
    """gamma_q for q < P, pooled over the columns of a centred (P, M) array, with divisor M P."""
    if chains.dtype != xp.float64 or platform() != "tpu":
        return _by_transform(chains)
    return _in_32_bits(chains)


def initial_monotone_sum(covariances: Array) -> Array:
    """Sum over all lags, with gamma_2k + gamma_2k+1 made decreasing and cut off at zero."""
    pairs = xp.pad(covariances, (0, covariances.size % 2)).reshape(-1, 2).sum(axis=1)
    return 2 * xp.sum(xp.maximum(_running_minimum(pairs), 0)) - covariances[0]


def tukey_hanning_sum(covariances: Array, num_chains: int) -> Array:
    """Sum over all lags, with weights (1 + cos(pi q / b)) / 2 up to a bandwidth b."""
    lags = xp.arange(covariances.size)
    times = 2 * xp.cumsum(xp.abs(covariances)) / covariances[0] - 1
    wide_enough = lags >= _WINDOW_IN_AUTOCORRELATION_TIMES * times
    bandwidth = xp.min(lags, where=wide_enough, initial=covariances.size)
    bandwidth = xp.maximum(bandwidth, covariances.size * num_chains / _WINDOWS_IN_SAMPLE)
    window = (1 + xp.cos(xp.pi * xp.minimum(lags / bandwidth, 1))) / 2
    return 2 * xp.sum(window * covariances) - covariances[0]


def half_autocorrelation_time(chains: Array) -> Array:
    """Half the asymptotic variance over the variance, for a (P, M) array. 0 if it is constant."""
    shifted = chains - chains[0, 0]
    centred = shifted - xp.mean(shifted)
    covariances = autocovariances(centred / xp.max(xp.abs(centred)))
    return xp.nan_to_num(initial_monotone_sum(covariances) / (2 * covariances[0]))


def _running_minimum(values: Array) -> Array:
    if values.size > _FEW_LAGS:
        return cummin(values)
    # Comparing all pairs compiles to one kernel, in place of five.
    return xp.min(xp.where(xp.tri(values.size, dtype=bool), values, xp.inf), axis=1)


def _in_32_bits(chains: Array) -> Array:
    """A TPU has no Fourier transform in 64."""
    scale = xp.maximum(xp.max(xp.abs(chains)), xp.finfo(xp.float32).tiny)
    return scale**2 * _by_transform((chains / scale).astype(xp.float32))


def _by_transform(chains: Array) -> Array:
    length = len(chains)
    padded = 1 << (2 * length - 1).bit_length()
    power = xp.mean(xp.abs(xp.fft.rfft(chains.T, padded)) ** 2, axis=0)
    return xp.fft.irfft(power, padded)[:length] / length
