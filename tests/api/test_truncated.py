import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from smcjax._api._truncated import log_survival, tail_mean, truncated_quantile

UNIFORMS = np.array([1e-4, 0.01, 0.25, 0.5, 0.75, 0.99, 0.9999], np.float32)
quantile, survival, mean = map(jax.jit, (truncated_quantile, log_survival, tail_mean))
bounds = st.floats(-12, 12, width=16) | st.floats(-1000, 1000, width=16)
widths = st.sampled_from([2.0**-6, 0.5, 1.0, 4.0, 64.0, np.inf])


def exact_quantiles(low, high, uniforms):
    """SciPy's own lose digits far out, so there solve for the distance from the bound."""
    if high < -5:
        return -exact_quantiles(-high, -low, 1 - uniforms)
    if low <= 5:
        return stats.truncnorm(low, high).ppf(uniforms)

    def mass(distance):
        scaled = special.erfcx(np.array([low + distance, low]) / np.sqrt(2))
        return 1 - np.exp(-distance * (low + distance / 2)) * scaled[0] / scaled[1]

    def solve(uniform):
        return optimize.brentq(lambda x: mass(x) - uniform * mass(high - low), 0, 10, xtol=1e-15)

    return low + np.array([solve(uniform) for uniform in uniforms])


@pytest.mark.parametrize(("bits", "tolerance"), [(32, 3e-4), (64, 1e-9)])
@given(bounds, widths, st.booleans())
def test_quantiles_are_right_however_far_out(bits, tolerance, low, width, mirrored):
    low, high = (-low - width, -low) if mirrored else (low, low + width)
    with jax.enable_x64(bits == 64):
        draws = quantile(*(jnp.array(x, float) for x in (UNIFORMS, low, high)))
    exact = exact_quantiles(low, high, np.float64(UNIFORMS))
    # Far out, the whole law lies within about 1 / bound of the bound.
    scale = 1 / max(1, low, -high)
    rounding = 2 * np.finfo(draws.dtype).eps
    np.testing.assert_allclose(draws, exact, rtol=rounding, atol=tolerance * scale)


def test_an_interval_of_one_point_and_the_whole_line():
    points = jnp.array([[0.0], [3.0], [-40.0], [1e4]])
    np.testing.assert_array_equal(quantile(UNIFORMS, points, points), np.tile(points, 7))
    line = quantile(UNIFORMS, jnp.array(-np.inf, float), jnp.array(np.inf, float))
    np.testing.assert_allclose(line, stats.norm.ppf(UNIFORMS), atol=3e-4)


@given(bounds)
def test_the_mass_and_the_mean_of_a_tail(bound):
    x = jnp.array(bound, float)
    assert survival(x) == pytest.approx(stats.norm.logsf(bound), rel=2e-5, abs=1e-30)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(bound / np.sqrt(2))
    assert mean(x) == pytest.approx(hazard, rel=2e-5, abs=1e-30)
