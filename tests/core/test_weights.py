import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax, logsumexp

from smcjax._core import deviations, effective_sample_size, reweight, weighted_mean

vectors = st.lists(st.floats(-30, 30, width=32), min_size=6, max_size=6).map(np.array)


@given(vectors, vectors, st.sampled_from([0.0, -1e6, 1e6]))
def test_reweighting_matches_64_bits_whatever_the_offset(logits, increments, offset):
    log_weights, increments = log_softmax(logits), np.float32(increments + offset)
    new, log_ratio = jax.jit(reweight)(log_weights, increments)
    np.testing.assert_allclose(new, log_softmax(log_weights + increments), atol=5e-5)
    assert log_ratio == pytest.approx(logsumexp(log_weights + increments), rel=1e-6, abs=5e-5)


def test_a_particle_without_weight_has_no_say():
    log_weights, log_ratio = reweight(jnp.log(jnp.array([0, 0.5, 0.5])), jnp.array([1e30, 0, 0]))
    np.testing.assert_allclose(jnp.exp(log_weights), [0, 0.5, 0.5])
    assert log_ratio == pytest.approx(0, abs=1e-7)
    weights, values = jnp.array([0, 0.25, 0.75]), jnp.array([jnp.nan, 4, 8])
    assert weighted_mean(weights, values) == 7
    assert deviations(weights, values).tolist() == [0, -3, 1]


def test_effective_sample_size():
    assert effective_sample_size(jnp.array([2.0, 2, 2, 0])) == 3
    assert effective_sample_size(jnp.array([0.25, 0.75])) == pytest.approx(1.6)
