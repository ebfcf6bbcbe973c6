"""Every family passes one contract: its density is that of its draws, and it fits the weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from smcjax import densities
from smcjax._backend import random_uniforms
from tests.support import KEY, assert_unbiased, fitted

SIZE = 4000
FAMILIES = {
    "gaussian": densities.gaussian(),
    "t": densities.student_t(),
    "mixture": densities.mixture(),
    "defended t mixture": densities.defensive(densities.mixture(2, degrees_of_freedom=8), 0.2),
    "copula": densities.copula(),
}


@jax.jit
def draw(density):
    points = density.draw(random_uniforms(KEY, (density.noise_size, 100_000)))
    return points, density.log_prob(points)


def skewed():
    first, noise = np.random.default_rng(0).normal(size=(2, SIZE))
    return np.stack([np.exp(first / 2), first + noise])


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density_is_that_of_the_draws(name):
    """E_q[p / q] = 1 for any p with light tails, wherever it lies."""
    points, log_density = jax.device_get(draw(fitted(FAMILIES[name], skewed())))
    for centre in ([1.0, 0.0], [0.7, -1.5], [2.0, 2.0]):
        probe = stats.multivariate_normal(centre, [0.05**2, 0.3**2]).logpdf(points.T)
        assert_unbiased(np.exp(probe - log_density), 1)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_fit_follows_the_weights_far_from_the_origin(name):
    white = np.random.default_rng(0).normal(size=(2, SIZE))
    density = fitted(FAMILIES[name], 1000 + white, log_weights=white[0] - white[0] ** 2 / 2)
    points, _ = draw(density)
    np.testing.assert_allclose(np.mean(np.float64(points), axis=1), [1000.5, 1000], atol=0.07)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("count", [1, 3])
def test_a_few_distinct_points_give_a_finite_density(name, count):
    distinct = np.array([[0.0, 1.0, 5.0], [2.0, -1.0, 0.0]])
    density = fitted(FAMILIES[name], distinct[:, np.arange(SIZE) % count])
    points, log_density = draw(density)
    assert np.isfinite(points).all() and np.isfinite(log_density).all()


def test_a_mixture_finds_modes_and_their_masses():
    generator = np.random.default_rng(0)
    centres = np.where(np.arange(SIZE) < SIZE // 10, -3.0, 3.0)
    points, _ = draw(fitted(FAMILIES["mixture"], centres + 0.1 * generator.normal(size=(2, SIZE))))
    assert np.mean(points[0] < 0) == pytest.approx(0.1, abs=0.01)
    assert np.mean(np.abs(np.abs(points) - 3) < 0.4) > 0.99


def test_a_copula_fits_a_skewed_law_better_than_a_gaussian():
    points = skewed()
    logs = np.log(points[0])
    exact = stats.norm(scale=0.5).logpdf(logs) - logs + stats.norm(2 * logs).logpdf(points[1])
    log_prob = jax.jit(lambda density: density.log_prob(jnp.array(points)))
    gaussian, copula = (
        np.mean(exact - log_prob(fitted(FAMILIES[name], points))) for name in ("gaussian", "copula")
    )
    assert abs(copula) < 0.03 and gaussian > 0.2


def test_a_bounded_parameter_gets_a_beta_margin():
    law = stats.beta(0.7, 4)
    shares = law.ppf((np.arange(SIZE) + 0.5) / SIZE)
    density = fitted(densities.copula(1), special.logit(shares)[None], bounded=True)
    scores = np.array([[-5.25, 0, 5.25]])  # far beyond the sample, which only a beta gets right
    expected = special.logit(law.ppf(stats.norm.cdf(scores)))
    np.testing.assert_allclose(density.margins.from_scores(scores), expected, rtol=0.01)
