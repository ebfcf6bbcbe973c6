import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from smcjax._core import subdivide

_subdivide = jax.jit(subdivide, static_argnames="capacity")


def finer(begins, ends, wanted):
    padded = (jnp.array(np.pad(x, (0, 8 - len(x)), constant_values=np.nan)) for x in (begins, ends))
    return np.asarray(_subdivide(*padded, len(ends), wanted, capacity=64))[:wanted]


@given(st.lists(st.floats(-8, 8), min_size=1, max_size=8), st.integers(0, 50))
def test_it_keeps_the_old_ends_and_never_turns_back(log_widths, extra):
    ends = np.cumsum(np.exp(log_widths)).astype(np.float32)
    new = finer(np.append(np.float32(0), ends[:-1]), ends, len(ends) + extra)
    assert new[0] > 0 and new[-1] == ends[-1] and np.isin(ends, new).all()
    assert (np.diff(new) >= 0).all()


def test_geometric_growth_stays_nearly_so():
    knots = 2.0 ** np.arange(8)
    new = finer(knots[:-1], knots[1:], 28)
    np.testing.assert_allclose(new[4:-4], 2 ** (np.arange(5, 25) / 4), rtol=0.005)


def test_steps_that_do_not_join_are_split_apart():
    new = finer(np.array([0, 0, 0.5]), np.array([1, 0.5, 1]), 6)
    np.testing.assert_allclose(new, [0.5, 1, 0.25, 0.5, 0.75, 1])


def test_a_first_step_from_minus_infinity_is_as_long_as_the_second():
    np.testing.assert_allclose(finer(np.array([-np.inf, 3]), np.array([3.0, 5]), 4), [2, 3, 4, 5])
    np.testing.assert_allclose(finer(np.array([-np.inf]), np.array([3.0]), 2), [3, 3])


def test_a_step_too_wide_for_the_arithmetic_is_not_split():
    lowest = np.finfo(np.float32).min
    new = finer(np.array([-np.inf, lowest, 1]), np.array([lowest, 1, 2]), 6)
    assert new[:4].tolist() == [lowest, lowest, 1, 1] and 1 < new[4] < new[5] == 2
