import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smcjax._results import quantiles
from smcjax._results._summary import evenly_spaced, named_arrays

COUNTS = st.lists(st.integers(0, 9), min_size=1, max_size=30).filter(any).map(np.array)


@given(COUNTS, st.integers(1, 100))
def test_draws_follow_the_weights_to_within_one(counts, size):
    drawn = np.bincount(evenly_spaced(counts / 7, size), minlength=counts.size)
    assert np.all(np.abs(drawn - size * counts / counts.sum()) < 1 + 1e-9)
    assert not drawn[counts == 0].any()


def test_equal_weights_give_each_particle_once():
    size = 1_000_003
    drawn = evenly_spaced(np.full(size, 1 / size, np.float32), size)
    np.testing.assert_array_equal(drawn, np.arange(size))


@given(COUNTS, st.floats(0.001, 0.999))
def test_a_weight_counts_as_so_many_copies(counts, level):
    values = np.cos(np.arange(counts.size))
    copies = np.sort(np.repeat(values, counts))
    assert quantiles(values, counts, [level]) == copies[int(level * copies.size)]


def test_two_leaves_of_one_name_are_refused():
    with pytest.raises(ValueError, match=r"both called 'a\.b'"):
        named_arrays({"a": {"b": np.zeros(2)}, "a.b": np.zeros(2)})
