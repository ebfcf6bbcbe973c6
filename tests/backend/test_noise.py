import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from smcjax._backend import nearly_normal, normals_and_uniforms, sobol_uniforms
from smcjax._backend._random import threefry


def test_threefry_gives_the_bits_of_jax():
    key = jax.random.fold_in(jax.random.key(1), 2)
    bits = threefry(jax.random.key_data(key), jnp.arange(1000, dtype=jnp.uint32))
    np.testing.assert_array_equal(bits, jax.random.bits(key, (1000,)))


@pytest.mark.parametrize(("generator", "x64"), [(None, False), (None, True), ("rbg", False)])
def test_draws_have_their_laws_and_are_uncorrelated(generator, x64):
    with jax.enable_x64(x64):
        draw = jax.jit(lambda key: normals_and_uniforms(key, (3, 50_000), 50_000))
        normals, uniforms = map(np.asarray, draw(jax.random.key(0, impl=generator)))
    assert normals.dtype == uniforms.dtype == (np.float64 if x64 else np.float32)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-4
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-4
    correlation = np.corrcoef(np.vstack([normals, uniforms]))
    np.testing.assert_allclose(correlation, np.eye(4), atol=4 / np.sqrt(50_000))


def test_sobol_sets_fill_every_stratum_and_each_point_is_uniform():
    keys = jax.random.split(jax.random.key(0), 2000)
    sets = np.asarray(jax.jit(jax.vmap(lambda key: sobol_uniforms(key, (5, 64))))(keys))
    assert np.all(np.sort(np.floor(64 * sets), axis=-1) == np.arange(64))
    assert len(np.unique(np.floor(8 * sets[0, :2]), axis=1).T) == 64
    assert stats.kstest(sets[:, :, 3].ravel(), "uniform").pvalue > 1e-4
    np.testing.assert_allclose(np.corrcoef(sets[:, :, 3].T), np.eye(5), atol=4 / np.sqrt(2000))


def test_nearly_normal_noise_is_exactly_symmetric():
    uniforms = (jnp.arange(2**16) + 0.5) / 2**16
    noise = np.asarray(jax.jit(nearly_normal)(uniforms))
    np.testing.assert_array_equal(noise, -noise[::-1])
    assert stats.kstest(noise, "norm").statistic < 0.01
