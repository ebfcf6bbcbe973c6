"""The reference's histograms of integers, and its map that follows indicators."""

import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax._backend import on_numpy, xp
from smcjax._core import Point
from smcjax._models import FlatModel, Ranges
from smcjax._reference import Histograms, Switches
from tests.support import KEY, both_ways

rng = np.random.default_rng(0)
CASES = {
    "few and many values": (
        Ranges(np.int32([0, -50]), np.int32([2, 9000]), np.zeros(2, bool), ()),
        np.array([rng.integers(2, size=300), rng.poisson(4, 300) ** 2]),
        itertools.product(range(3), range(-50, 9001)),
    ),
    "a permutation with a repeat": (
        Ranges(
            np.int32([0, 1, 1, 1, 1]),
            np.int32([1, 4, 4, 4, 4]),
            np.arange(5) > 0,
            ((1, (2, 1, 0, 1)),),
        ),
        np.array(
            [[0, *(rng.permutation([1, 1, 2]) if i % 3 else [1, 1, 2]), 4] for i in range(9)]
        ).T,
        ((x, *y) for x in (0, 1) for y in set(itertools.permutations([1, 1, 2, 4]))),
    ),
}
CASES = {name: (*own[:2], np.int32(list(own[2])).T) for name, own in CASES.items()}


@both_ways
@pytest.mark.parametrize("name", CASES)
def test_histograms_draw_from_their_own_normalised_law(way, name):
    ranges, sample, support = CASES[name]

    def read(sample, support, uniforms):
        shares = xp.ones((1, sample.shape[1]))
        own = Histograms.unfitted(ranges, 1).refitted(ranges, sample, shares, xp.int32(1))
        drawn = own.drawn(xp.zeros(uniforms.shape[1], int), uniforms)
        return own.edges[0], own.log_probs(support, 1)[0], drawn

    uniforms = np.random.default_rng(1).random((len(sample), 20_000), np.float32)
    edges, log_probs, drawn = map(np.asarray, way(read)(sample, support, uniforms))
    inside = np.all((edges[:, :1] <= support) & (support < edges[:, -1:]), axis=0)
    expected = 20_000 * np.exp(log_probs[inside])
    assert expected.sum() == pytest.approx(20_000, rel=1e-4)
    seen = dict(
        zip(
            map(bytes, (found := np.unique(drawn.T, axis=0, return_counts=True))[0]),
            found[1],
            strict=True,
        )
    )
    counts = np.array([seen.get(bytes(x), 0) for x in support.T[inside].copy()])
    common = expected > 5
    assert counts.sum() == 20_000
    squares = np.sum((counts - expected)[common] ** 2 / expected[common])
    assert stats.chi2.sf(squares, common.sum()) > 1e-3


def test_a_flip_at_fixed_coordinates_is_collapsed_in_a_linear_model():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 6)) @ (np.eye(6) + 0.8) * np.logspace(-2, 2, 6)
    y, widths = x[:, 2] + rng.normal(size=40), np.logspace(2, -2, 6)
    prior = {"b": dist.Normal(0, widths), "on": dist.Bernoulli(np.full(6, 0.5))}
    model = smcjax.Model(prior, lambda own: dist.Normal(x @ (own["b"] * own["on"])).log_prob(y))
    flat = FlatModel(**vars(FlatModel.of(model._joint)) | {"with_gradient": True})

    def heights(key):
        ends = flat.populate(key, 64)[0]
        maps = Switches.fitted(flat, ends, xp.ones(()))[0]
        best = ends.position[:, xp.argmax(ends.log_prior + ends.log_likelihood), None]
        bent = maps.given(ends.discrete).bend(xp.tile(best, 64))
        own = flat.evaluate(Point(bent.values, ends.discrete))[0]
        return ends.discrete, own.log_prior + own.log_likelihood + bent.log_volume

    on, found = on_numpy(heights, KEY)
    exact = [
        stats.multivariate_normal(cov=np.eye(40) + (x * (widths * z) ** 2) @ x.T).logpdf(y)
        for z in on.T
    ]
    assert np.ptp(exact) > 10
    assert np.ptp(found - exact) < 0.5
