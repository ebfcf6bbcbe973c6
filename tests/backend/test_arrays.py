"""What runs both ways gives the same numbers, of the same types."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

from smcjax import _backend as backend
from smcjax._backend import _arrays as both
from smcjax._backend import _numerics as numerics
from smcjax._backend import at, keys_at, on_numpy, random_uniforms, split, xp
from tests.support import KEY

_SPECIAL = st.sampled_from([-np.inf, 0.0, 1.0])
_VALUES = arrays(
    np.float32, (3, 4), elements=st.integers(-400, 400).map(lambda x: x / 8) | _SPECIAL
)


def _gram(x):
    x = backend.finite(x) / 50
    return backend.product(x, x.T) + xp.eye(3)


FUNCTIONS = {
    "logsumexp": lambda x: (both.logsumexp(x), both.logsumexp(x, axis=0)),
    "softmax": lambda x: (both.softmax(x, axis=0), both.log_softmax(x)),
    "sigmoid": lambda x: (both.sigmoid(x), both.log_sigmoid(x)),
    "order": lambda x: (
        both.top_k(x[0] + 0.01, 2),
        both.sort_by_first((x[0], x[1])),
        both.cummax(x[0]),
    ),
    "creation": lambda x: (
        xp.zeros(2),
        xp.arange(2),
        xp.log(2),
        xp.sum(x > 0),
        xp.mean(x, where=x > 0),
    ),
    "updates": lambda x: (
        at(x)[..., xp.array([1, 4])].set(x[:, :2], mode="drop"),
        at(x[0])[xp.array([1, 1])].add(x[1, :2]),
        both.write_slice(xp.zeros_like(x), both.read_slice(x, 3, 2, 1), 3, 1),
    ),
    "loops": lambda x: (
        both.scan(lambda total, row: (total + row, total), x[0], x),
        both.vmap(xp.maximum, (0, None))(x, x[0]),
        both.fori_loop(0, 2, lambda index, y: backend.select(y[0] > index, y, -y), x),
    ),
    "matrices": lambda x: (
        numerics.inverse_factor(numerics.cholesky(_gram(x))),
        numerics.eigh(_gram(x))[0],
    ),
    "failures": lambda x: (
        xp.diag(numerics.cholesky(-_gram(x))),
        numerics.eigh(_gram(x) * xp.nan)[0],
    ),
}
JITTED = {name: jax.jit(function) for name, function in FUNCTIONS.items()}


@pytest.mark.parametrize("name", FUNCTIONS)
@given(_VALUES)
def test_the_two_ways_agree(name, values):
    values.flags.writeable = False
    own, theirs = on_numpy(FUNCTIONS[name], values), JITTED[name](values)
    for x, y in zip(*map(jax.tree.leaves, (own, theirs)), strict=True):
        np.testing.assert_allclose(x, np.asarray(y), rtol=1e-4, atol=1e-5, strict=True)


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_keys_keep_their_kind_and_differ(kind):
    keys = on_numpy(lambda key: split(key, 6), jax.random.key(3, impl=kind))
    assert jax.random.key_impl(keys) == kind
    assert len(np.unique(jax.random.key_data(keys), axis=0)) == 6


def test_the_same_keys_are_derived():
    def derived(key):
        return split(key), split(key, 9), keys_at(key, 3), keys_at(key, xp.arange(7))

    assert all(map(np.all, jax.tree.map(lambda x, y: x == y, on_numpy(derived, KEY), derived(KEY))))


def test_normal_draws_on_numpy_are_exact_and_independent():
    def draws(key):
        uniforms = xp.stack(
            [random_uniforms(x, (50_000,), skip) for x in split(key) for skip in (0, 50_000)]
        )
        return uniforms, backend.normal_quantile(uniforms)

    uniforms, normals = on_numpy(draws, KEY)
    np.testing.assert_allclose(normals, special.ndtri(uniforms.astype(float)), rtol=2e-6, atol=1e-7)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    np.testing.assert_allclose(np.corrcoef(normals), np.eye(4), atol=4 / np.sqrt(50_000))
