"""How far each point is from a higher one."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
from scipy.spatial.distance import cdist

from smcjax._backend import on_numpy
from smcjax.phases._hills import Spots
from tests.support import both_ways


@hypothesis.given(st.integers(0, 2**32), st.integers(1, 5), st.integers(2, 700))
def test_isolation_is_the_squared_distance_to_the_nearest_higher_point(seed, dimension, size):
    rng = np.random.default_rng(seed)
    places, heights = rng.normal(size=(dimension, size)), rng.integers(50, size=size) * 1.0
    squares = np.where(heights > heights[:, None], cdist(places.T, places.T) ** 2, np.inf)
    found = on_numpy(Spots.isolation, Spots(places, heights))
    np.testing.assert_allclose(found, squares.min(axis=1), atol=1e-4)


@both_ways
def test_the_tops_stand_out_among_very_many_points(way):
    places = np.random.default_rng(0).normal(size=(2, 10_000))
    heights = -np.sum(places**2, axis=0) / 2
    places[0, :20] += 30
    heights[-1000:] = -np.inf
    spots = Spots(places, heights)
    promise = way(lambda x: x.promise(x.isolation(), 0.0))(spots)
    assert set(np.argsort(-promise)[:2]) == {heights.argmax(), heights[:20].argmax()}
