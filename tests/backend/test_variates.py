"""The binomial, Poisson and gamma draws, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from smcjax._backend import _variates, lane_keys, variates
from tests.support import KEY

SIZE = 400_000
LEAST_P = 1e-5  # for about a hundred tests
COUNTS = [0, 1, 2, 7, 32, 33, 763, 10**4, 10**7]
CHANCES = [0.0, 1e-7, 3e-6, 0.002, 0.021, 0.3, 0.5, 0.9, 1 - 2e-6, 1.0]
RATES = [0.0, 1e-4, 0.7, 15.99, 16.0, 16.7, 300.0, 1e5, 1e7, 5e8]


@jax.jit(static_argnums=0)
def draws_of(sampler, *parameters):
    """As in a filter, each has a key of its own."""
    keys = lane_keys(jax.random.fold_in(KEY, 1), SIZE)
    return jax.vmap(lambda key: sampler(key, *map(jnp.asarray, parameters)))(keys)


def p_value(draws, law):
    """Of a chi-square test, in cells that reach far into both tails."""
    draws, tails = np.asarray(draws), np.array([1e-4, 1e-3, 0.01])
    low, high = law.ppf([1e-11, 1 - 1e-11])
    assert low <= draws.min() and draws.max() <= high
    ends = np.unique(law.ppf([*tails, *np.linspace(0.02, 0.98, 49), *(1 - tails)]))
    expected = SIZE * np.diff([0, *law.cdf(ends), 1])
    seen = np.bincount(np.searchsorted(ends, draws), minlength=expected.size)
    common = expected > 5
    rest = stats.poisson(expected[~common].sum()).sf(seen[~common].sum() - 1)
    misfit = np.sum((seen - expected)[common] ** 2 / expected[common])
    return min(rest, stats.chi2.sf(misfit, max(common.sum() - 1, 1)))


@pytest.fixture(params=[32, pytest.param(64, marks=pytest.mark.slow)])
def real(request):
    with jax.enable_x64(request.param == 64):
        yield np.dtype(f"float{request.param}").type


@pytest.mark.parametrize(
    "count", [x if x == 33 else pytest.param(x, marks=pytest.mark.slow) for x in COUNTS]
)
def test_binomial(count, real):
    for chance in map(real, CHANCES):
        draws = draws_of(variates.binomial, chance, count)
        flipped = chance > 0.5  # where SciPy's quantiles are coarse
        law = stats.binom(count, 1 - float(chance) if flipped else float(chance))
        if law.var() == 0:
            assert np.all(draws == count * chance)
        else:
            assert p_value(count - draws if flipped else draws, law) > LEAST_P, chance


def test_poisson(real):
    assert not draws_of(variates.poisson, real(0)).any()
    for rate in map(real, RATES[1:]):
        assert p_value(draws_of(variates.poisson, rate), stats.poisson(float(rate))) > LEAST_P, rate


@pytest.mark.slow
def test_gamma(real):
    for shape in map(real, [0.3, 0.999, 1.0, 2.5, 40.0, 1e4, 1e7]):
        assert p_value(draws_of(variates.gamma, shape), stats.gamma(float(shape))) > LEAST_P, shape
    assert p_value(draws_of(variates.log_gamma, real(0.05)), stats.loggamma(0.05)) > LEAST_P


def test_the_test_notices_a_small_error():
    assert p_value(draws_of(variates.poisson, np.float32(300.3)), stats.poisson(300)) < LEAST_P


@pytest.mark.parametrize("chance", [None, 1e-5, 0.1, 0.5])
def test_the_hat_covers_the_masses_and_they_are_right(chance, x64):
    """Rejection is exact only if no probability of acceptance passes 1."""
    means, uniforms = np.geomspace(16, 1e6, 300)[:, None], np.linspace(1e-4, 1 - 1e-4, 2001)
    if chance is None:
        hat, law = _variates.Hat.of(jnp.array(means), 0.0, None), stats.poisson(means)
    else:
        law = stats.binom(counts := np.ceil(means / chance), chance)
        means = counts * chance
        hat = _variates.Hat.of(jnp.array(means), chance, jnp.array(counts - means))
    offsets, log_chances = jax.jit(_variates.Hat.proposal)(hat, uniforms)
    assert -0.1 < np.max(log_chances) <= 0
    masses = law.pmf(np.floor(means) + np.asarray(offsets))
    ratios = np.exp(hat.log_mass(offsets) - hat.log_mass(0.0)) * law.pmf(np.floor(means))
    np.testing.assert_allclose(ratios[masses > 1e-5], masses[masses > 1e-5], rtol=1e-6)


def test_parameters_outside_the_domain():
    odd = jnp.array([jnp.nan, -1.0, jnp.inf])
    assert jax.jit(variates.binomial)(KEY, odd, jnp.array(5)).tolist() == [0, 0, 0]
    assert jax.jit(variates.binomial)(KEY, jnp.full(3, 0.9), jnp.array(-5)).tolist() == [0, 0, 0]
    assert jax.jit(variates.poisson)(KEY, odd).tolist() == [-1, -1, pytest.approx(2**31, rel=0.02)]
    np.testing.assert_array_equal(jax.jit(variates.gamma)(KEY, odd), [np.nan, np.nan, np.inf])
