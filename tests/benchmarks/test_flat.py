import jax
import numpy as np

import smcjax
from benchmarks.peers.flat import Flattened, NumPyroFlat
from benchmarks.problems.real import schools
from tests.support import KEY


def test_peers_see_the_same_densities_through_either_bridge():
    data = np.array([3.0, -1.0]), np.array([2.0, 4.0])

    @jax.jit
    def densities(model):
        position = jax.random.normal(KEY, (4,))
        return model.log_prior(position), model.log_likelihood(position)

    own = densities(Flattened.of(smcjax.from_numpyro(schools, *data)))
    np.testing.assert_allclose(densities(NumPyroFlat(schools, data)), own, rtol=1e-5)
