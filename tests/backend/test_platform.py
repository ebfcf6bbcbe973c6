import jax
import jax.numpy as jnp
import numpy as np

from smcjax._backend import computed_once, random_uniforms
from tests.support import KEY


def test_computing_once_changes_no_number():
    reals = np.array([0.1, -3e38, np.inf, -np.inf, np.nan], np.float32)
    for values in reals, np.array([0, 2**32 - 1], np.uint32):
        np.testing.assert_array_equal(jax.jit(computed_once)(values), values)


def test_a_draw_that_is_used_twice_is_hashed_once():
    def hashes(use):
        program = jax.jit(lambda key: use(random_uniforms(key, (3, 64)))).lower(KEY).compile()
        return program.as_text().count(" xor(")

    assert hashes(lambda u: (u + 1, jnp.sum(u * u, axis=0))) == hashes(lambda u: u + 1) > 0
