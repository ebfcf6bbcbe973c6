import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smcjax._core import SCHEMES, invert_cdf
from tests.support import KEY, assert_unbiased

COMPILED = {name: jax.jit(scheme, static_argnums=2) for name, scheme in SCHEMES.items()}
weight_vectors = st.lists(st.just(0.0) | st.floats(1e-20, 1e3), min_size=12, max_size=12).filter(
    any
)


@pytest.mark.parametrize("scheme", SCHEMES)
@given(weights=weight_vectors, count=st.sampled_from([5, 40]), seed=st.integers(0, 2**31 - 1))
def test_offspring_obey_the_scheme(scheme, weights, count, seed):
    shares = np.divide(weights, np.sum(weights))
    ancestors = np.asarray(COMPILED[scheme](jax.random.key(seed), jnp.array(shares), count))
    assert ancestors.shape == (count,) and np.all(np.diff(ancestors) >= 0)
    assert np.all(shares[ancestors] > 0)
    excess = np.bincount(ancestors, minlength=shares.size) - count * shares
    low, high = {"systematic": (-1, 1), "stratified": (-2, 2), "residual": (-1, count)}.get(
        scheme, (-count, count)
    )
    assert low - 1e-4 < excess.min() and excess.max() < high + 1e-4


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("count", [3, 11])
def test_offspring_are_unbiased(scheme, count):
    weights = jnp.array([0.02, 0.41, 0.07, 0.35, 0.15])
    keys = jax.random.split(KEY, 20_000)
    ancestors = jax.vmap(lambda key: COMPILED[scheme](key, weights, count))(keys)
    assert_unbiased(np.eye(5)[ancestors].sum(axis=1), count * np.asarray(weights))


def test_multinomial_draws_are_independent():
    keys = jax.random.split(KEY, 20_000)
    heads = jax.vmap(lambda key: COMPILED["multinomial"](key, jnp.full(2, 0.5), 8).sum())(keys)
    assert_unbiased((heads - 4) ** 2, 2)


@pytest.mark.parametrize("scheme", ["stratified", "systematic", "residual"])
def test_equal_weights_keep_every_particle(scheme):
    np.testing.assert_array_equal(COMPILED[scheme](KEY, jnp.full(49, 1 / 49), 49), np.arange(49))


@pytest.mark.parametrize("dead", [slice(3 * 2**18, None), slice(2**18), slice(None, None, 2)])
def test_rounding_never_picks_a_zero_weight(dead):
    weights = np.random.default_rng(0).random(2**20, np.float32)
    weights[dead] = 0
    weights /= weights.sum()
    points = np.append(np.linspace(0, 1, 2**20, dtype=np.float32), np.nextafter(np.float32(1), 0))
    assert np.all(weights[jax.jit(invert_cdf)(weights, points)] > 0)
    for scheme in COMPILED.values():
        assert np.all(weights[scheme(KEY, weights, 2**16)] > 0)
