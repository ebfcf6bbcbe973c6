"""The map of low rank is a bijection with the volume that it claims, and finds what matters."""

import jax
import numpy as np
import pytest

from smcjax._reference._stretches import Stretches
from tests.support import both_ways

SIZE, COUNT = 300, 200


def sample(precisions):
    """Fewer draws than dimensions, in raw units, with these precisions along random axes."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(SIZE, len(precisions))))[0]
    units = 10 ** rng.uniform(-3, 3, (SIZE, 1))
    factor = units * (np.eye(SIZE) + axes * (np.array(precisions) ** -0.5 - 1) @ axes.T)
    white = rng.normal(size=(SIZE, COUNT))
    arrays = factor @ white, -np.linalg.solve(factor.T, white), np.ones(COUNT)
    return factor, [x.astype("f4") for x in arrays]


@both_ways
def test_it_whitens_a_few_stiff_and_loose_directions(way):
    factor, arrays = sample([1e6, 100, 10, 0.1, 0.01])
    own = way(Stretches.fitted)(*arrays)
    fitted = np.asarray(way(lambda x: x.bend(np.eye(SIZE, dtype="f4")).values - x.centre)(own))
    widths = np.linalg.svd(np.linalg.solve(fitted.astype(float), factor), compute_uv=False)
    assert widths.max() / widths.min() < 1.5


@both_ways
def test_it_leaves_independent_coordinates_alone(way):
    assert (way(Stretches.fitted)(*sample([1.0])[1]).factors == 1).all()


def test_its_inverse_volume_and_slope():
    _, (values, scores, weights) = sample([100, 0.05])
    own = jax.jit(Stretches.fitted)(values, scores, weights)
    straight, log_volume = own.straighten(values[:, :1])
    bent = own.bend(straight)
    np.testing.assert_allclose(bent.values / own.scale, values[:, :1] / own.scale, atol=1e-4)
    jacobian = np.asarray(jax.jacfwd(lambda x: own.bend(x[:, None]).values[:, 0])(straight[:, 0]))
    assert log_volume == bent.log_volume
    assert log_volume == pytest.approx(np.linalg.slogdet(jacobian.astype(float))[1], abs=1e-3)
    np.testing.assert_allclose(bent.scores(scores[:, :1]), jacobian.T @ scores[:, :1], atol=1e-3)
