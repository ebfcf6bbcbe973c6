import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from smcjax._backend import next_above, next_below, unit_of

NEIGHBOURS = jax.jit(lambda x: (next_below(x), next_above(x)))
UNIT = jax.jit(unit_of)
SIZES = st.floats(2.0**-100, 2.0**127, width=32)


@given(SIZES, st.sampled_from([-1, 1]))
def test_neighbours_are_those_of_nextafter(size, sign):
    x = np.float32(sign * size)
    assert NEIGHBOURS(x) == tuple(np.nextafter(x, np.float32([-np.inf, np.inf])))


def test_zero_and_the_infinities_have_neighbours():
    below, above = NEIGHBOURS(np.float32([0, np.inf, -np.inf]))
    assert below[0] < 0 < above[0] and np.isfinite([below[1], above[2]]).all()


@given(SIZES)
def test_a_unit_is_a_power_of_two_near_the_largest_value(size):
    unit = UNIT(np.float32([0, -size, size / 3]))
    assert np.frexp(unit)[0] == 0.5 and 0.25 <= size / float(unit) <= 4
