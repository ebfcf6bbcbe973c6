import jax
import jax.numpy as jnp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smcjax._core import find_root

# Plain Newton overshoots on the first, diverges on the second and crawls on the last two.
FUNCTIONS = (jnp.arctan, jnp.cbrt, jnp.expm1, lambda x: x**3)


@jax.jit
def solve(root, guess):
    low, high = jnp.array(-50.0), jnp.array(50.0)
    return [find_root(lambda x, f=f: f(x - root), low, high, guess, 1e-5) for f in FUNCTIONS]


@given(st.floats(-60, 60), st.floats(-100, 100))
def test_finds_the_root_or_the_nearer_end(root, guess):
    assert list(map(float, solve(root, guess))) == pytest.approx(
        [min(max(root, -50), 50)] * len(FUNCTIONS), abs=1e-4
    )
