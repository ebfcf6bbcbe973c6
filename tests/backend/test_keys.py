import jax
import numpy as np
import pytest

from smcjax._backend import call_with_key, split
from tests.support import KEY


def nested(key):
    keys = jax.random.split(jax.random.fold_in(key, 7), (2, 3))
    return jax.random.normal(keys[1, 2], (2, 5))


@pytest.mark.parametrize(
    "draw",
    [
        nested,
        lambda key: jax.random.bits(key, (3,), np.uint8),
        lambda key: jax.random.bits(key, (3,), np.uint64),
        lambda key: jax.random.poisson(key, 30.0),
    ],
)
def test_the_draws_are_those_of_jax(draw, x64):
    own = jax.jit(lambda key: call_with_key(draw, key))(KEY)
    np.testing.assert_array_equal(own, jax.jit(draw)(KEY))


@pytest.mark.parametrize("generator", [None, "rbg"])
def test_a_split_is_that_of_jax(generator):
    key = jax.random.key(1, impl=generator)
    assert np.all(split(key, 5) == jax.random.split(key, 5))


@jax.default_device("cpu")
def test_the_generator_is_written_out():
    def has_loop(draw):
        return "while" in jax.jit(draw).lower(KEY).as_text()

    assert has_loop(nested) and not has_loop(lambda key: call_with_key(nested, key))
