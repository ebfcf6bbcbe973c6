"""Keeping some of many weighted points."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from smcjax.phases._thinning import thin

SIZE, COUNT = 40, 12
UNIFORMS = (np.arange(4096) + 0.5) / 4096
thin_all = jax.jit(jax.vmap(lambda uniform, weights: thin(uniform, weights, COUNT), (0, None)))


@given(st.lists(st.just(-np.inf) | st.floats(-20, 0), min_size=SIZE - 1, max_size=SIZE - 1))
def test_each_point_is_kept_at_most_once_and_stands_for_one_on_average(log_weights):
    weights = jax.nn.softmax(np.array([0.0, *log_weights]))
    indices, log_copies = map(np.asarray, thin_all(UNIFORMS, weights))
    filled = log_copies > -np.inf
    assert np.all(np.diff(indices, axis=1)[filled[:, 1:]] > 0)
    copies = np.bincount(indices.ravel(), np.exp(log_copies).ravel(), SIZE) / UNIFORMS.size
    np.testing.assert_allclose(copies, weights > 0, atol=1e-4)
