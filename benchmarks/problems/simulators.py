"""Models that are only simulated: the two examples of Lee, and the g-and-k distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy import special

from smcjax import abc

PRIOR_SCALE, DATUM = 5**0.5, 3.0
SCHEDULE = 3 * 0.97 ** np.arange(1, 101)
PAIRS, PAIR_TRUTH = 100, (-0.308, 2.26, 0.5)
G_AND_K_SIZE, G_AND_K_TRUTH = 250, (3.0, 1.0, 2.0, 0.5)
# The ABC posterior at a tolerance of 1, from 20,000 draws by rejection.
G_AND_K_MEAN, G_AND_K_SD = (2.918, 0.971, 5.374, 0.860), (0.227, 0.426, 2.653, 0.672)
OCTILE_RANKS = np.arange(1, 8) * G_AND_K_SIZE // 8


def normal_mean() -> abc.Model:
    """Section 3.1: a prior N(0, 5), and the datum 3 from N(x, 1)."""
    return abc.Model(dist.Normal(0.0, PRIOR_SCALE), _add_noise, DATUM)


def hit_probability(x: np.ndarray, epsilon: float) -> np.ndarray:
    """The likelihood of the ABC posterior of `normal_mean`."""
    gap = np.abs(DATUM - x)
    return special.ndtr(epsilon - gap) - special.ndtr(-epsilon - gap)


def normal_mean_posterior(epsilon: float) -> tuple[np.ndarray, np.ndarray, float]:
    """A fine grid, its masses under that posterior, and the log probability of a hit."""
    grid, step = np.linspace(-12, 12, 24_001, retstep=True)
    prior = step * np.exp(-((grid / PRIOR_SCALE) ** 2) / 2) / (PRIOR_SCALE * np.sqrt(2 * np.pi))
    masses = prior * hit_probability(grid, epsilon)
    return grid, masses / masses.sum(), float(np.log(masses.sum()))


def bivariate_normal() -> abc.Model:
    """Section 3.2: two means and a correlation, from those of 100 pairs.

    The paper's data are not given, so the observed summary is the true parameter.
    """
    prior = {"correlation": dist.Uniform(-1.0, 1.0), "mean": dist.Normal(jnp.zeros(2))}
    return abc.Model(prior, _summarise_pairs, np.array(PAIR_TRUTH), distance=_euclidean)


def g_and_k() -> abc.Model:
    """Four parameters, each U(0, 10), from the seven octiles of 250 observations."""
    normals = np.sort(np.random.default_rng(0).standard_normal(G_AND_K_SIZE))
    observed = _g_and_k_quantile(jnp.array(G_AND_K_TRUTH), jnp.array(normals[OCTILE_RANKS - 1]))
    return abc.Model(
        dist.Uniform(jnp.zeros(4), 10.0), _simulate_octiles, observed, None, _euclidean
    )


def _add_noise(key: Array, x: Array) -> Array:
    return x + jax.random.normal(key)


def _euclidean(simulated: Array, observed: Array) -> Array:
    return jnp.linalg.norm(simulated - observed)


def _summarise_pairs(key: Array, x: dict[str, Array]) -> Array:
    """The three statistics, drawn without the pairs by Bartlett's decomposition.

    Its chi-squares are Wilson and Hilferty's cubes of normals, nearly exact at this sample size.
    """
    normals, correlation = jax.random.normal(key, (5,)), x["correlation"]
    rest, freedom = jnp.sqrt(1 - correlation**2), np.array([PAIRS - 1, PAIRS - 2])
    errors = jnp.stack([normals[0], correlation * normals[0] + rest * normals[1]]) / PAIRS**0.5
    squares = freedom * (1 - 2 / (9 * freedom) + np.sqrt(2 / (9 * freedom)) * normals[2:4]) ** 3
    along = correlation * jnp.sqrt(squares[0]) + rest * normals[4]
    return jnp.append(x["mean"] + errors, along / jnp.sqrt(along**2 + rest**2 * squares[1]))


def _simulate_octiles(key: Array, x: Array) -> Array:
    """Uniform order statistics are ratios of sums of exponentials, which saves the sort."""
    waits = jax.random.exponential(key, (G_AND_K_SIZE + 1,))
    sums = (np.arange(waits.size) < np.append(OCTILE_RANKS, waits.size)[:, None]) @ waits
    return _g_and_k_quantile(x, jax.scipy.special.ndtri(sums[:-1] / sums[-1]))


def _g_and_k_quantile(x: Array, z: Array) -> Array:
    location, scale, skew, kurtosis = x
    return location + scale * (1 + 0.8 * jnp.tanh(skew * z / 2)) * (1 + z**2) ** kurtosis * z


def two_moons(observed: np.ndarray) -> abc.Model:
    """Two crescents (this and the next two are from Lueckmann et al.'s sbibm)."""
    return abc.Model(dist.Uniform(-jnp.ones(2), 1.0), _simulate_moons, observed)


def gaussian_linear(observed: np.ndarray) -> abc.Model:
    """Ten normal means."""
    return abc.Model(dist.Normal(jnp.zeros(10), 0.1**0.5), _simulate_linear, observed)


def slcp(observed: np.ndarray) -> abc.Model:
    """A simple likelihood with a complex posterior: four draws from a bivariate normal."""
    return abc.Model(dist.Uniform(jnp.full(5, -3.0), 3.0), _simulate_slcp, observed)


def _simulate_moons(key: Array, x: Array) -> Array:
    angle_key, radius_key = jax.random.split(key)
    angle = jnp.pi * (jax.random.uniform(angle_key) - 0.5)
    radius = 0.1 + 0.01 * jax.random.normal(radius_key)
    shift = jnp.array([0.25 - abs(x[0] + x[1]) / 2**0.5, (x[1] - x[0]) / 2**0.5])
    return shift + radius * jnp.array([jnp.cos(angle), jnp.sin(angle)])


def _simulate_linear(key: Array, x: Array) -> Array:
    return x + 0.1**0.5 * jax.random.normal(key, x.shape)


def _simulate_slcp(key: Array, x: Array) -> Array:
    (first, second), correlation = jax.random.normal(key, (2, 4)), jnp.tanh(x[4])
    second = correlation * first + jnp.sqrt(1 - correlation**2) * second
    return (x[:2] + x[2:4] ** 2 * jnp.stack([first, second], axis=1)).ravel()


def count_models(counts: np.ndarray) -> tuple[dict[str, abc.Model], float]:
    """Poisson and geometric counts, whose summary suffices, and the first's log Bayes factor."""

    def summary(data: Array) -> Array:
        return jnp.array([data.sum(), jax.scipy.special.gammaln(data + 1.0).sum()])

    def poisson(key: Array, rate: Array) -> Array:
        return jax.random.poisson(key, rate, counts.shape)

    def geometric(key: Array, chance: Array) -> Array:
        return jax.random.geometric(key, chance, counts.shape) - 1

    size, total = counts.size, counts.sum()
    first = special.gammaln(total + 1) - (total + 1) * np.log(size + 1)
    exact = first - special.gammaln(counts + 1).sum() - special.betaln(size + 1, total + 1)
    return {
        "poisson": abc.Model(dist.Exponential(), poisson, counts, summary),
        "geometric": abc.Model(dist.Uniform(), geometric, counts, summary),
    }, float(exact)
