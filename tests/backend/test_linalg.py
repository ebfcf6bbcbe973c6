import jax.numpy as jnp
import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from smcjax._backend import inverse_factor


@given(st.sampled_from([1, 2, 3, 8, 33]), st.integers(0, 15), st.integers(0, 2**31))
def test_the_inverse_of_a_factor_is_accurate_at_any_scale(size, decades, seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(2, size, size + 1))
    scales = 10 ** rng.uniform(-decades, decades, (2, size, 1))
    factors = np.float32(scales * np.linalg.cholesky(points @ points.mT))
    for factor, found in zip(np.float64(factors), inverse_factor(jnp.array(factors)), strict=True):
        exact = scipy.linalg.solve_triangular(factor, np.eye(size), lower=True)
        rounding = size * np.finfo(np.float32).eps * abs(exact) @ abs(factor) @ abs(exact)
        assert np.all(abs(np.float64(found) - exact) <= rounding)
