import dataclasses
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax import plots, ssm
from tests.ssm.series_models import random_walk
from tests.support import KEY, WALK, normal_terms

Y = np.array([0.5, 1.0, 2.0])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    model = smcjax.Model(dist.Normal(), normal_terms, (Y,))
    return smcjax.sample(KEY, model, 20_000, path=smcjax.paths.data_tempering(), **WALK)


@pytest.fixture(scope="module")
def filtered():
    return ssm.particle_filter(KEY, random_walk(), Y, 20_000, history=True, ess_fraction=0.0)


def band_at(axes, place):
    points = axes.collections[-1].get_paths()[0].vertices
    heights = points[points[:, 0] == place, 1]
    return heights.min(), heights.max()


def test_stages_show_the_history(result):
    axes = plots.stages(result)
    history = jax.tree.map(lambda x: x[: result.num_stages], result.history)
    assert axes[0].get_ylabel() == "observations"
    np.testing.assert_array_equal(axes[0].lines[0].get_ydata(), history.temperature)
    np.testing.assert_allclose(axes[2].lines[0].get_ydata(), history.ess, rtol=1e-6)
    assert plots.stages(result, axes=axes, label="again")[0] is axes[0]
    assert len(axes[0].lines) == 2 and axes[0].get_legend()


def test_evidence_and_bayes_factors(result, filtered):
    axes, batches = plots.evidence(result), result.batches
    np.testing.assert_array_equal(axes.lines[0].get_data(), [[1, 2, 3], batches.log_evidence])
    assert np.ptp(band_at(axes, 3)) == pytest.approx(4 * float(batches.log_evidence_se[2]), 1e-3)
    last = plots.evidence(result, baseline=filtered).lines[0].get_ydata()[-1]
    assert last == pytest.approx(float(result.log_evidence - filtered.log_likelihood), abs=1e-5)


def test_marginals_and_pairs_are_weighted(result):
    x = result.particles
    weights = jnp.where(x > 1, result.weights, 0)
    particles = {"$a": x, "b": jnp.stack([-x, 0 * x], axis=1), "n": (x > 1.5) * 3, "yes": x > 1.5}
    tilted = dataclasses.replace(result, particles=particles, weights=weights / weights.sum())
    axes = plots.marginals(tilted)
    axes[0].figure.canvas.draw()
    assert [own.get_xlabel() for own in axes] == [r"\$a", "b[0]", "b[1]", "n", "yes"]
    density, edges, _ = axes[0].patches[0].get_data()
    mean = density * np.diff(edges) @ (edges[1:] + edges[:-1]) / 2
    assert edges[0] > 1 and mean == pytest.approx(float(tilted.mean()["$a"]), abs=0.02)
    share = tilted.mean()["yes"]
    np.testing.assert_allclose(axes[3].patches[0].get_data()[0], [1 - share, 0, 0, share], 1e-4)
    grid = plots.pairs(tilted, ["$a", "b[0]"])
    masses = grid[1, 0].collections[0].get_array() ** 2
    assert np.trace(masses[::-1]) > 0.98 and not grid[0, 1].axison


def test_overlaid_marginals_are_matched_by_name(result):
    def having(**shifts):
        particles = {name: result.particles + shift for name, shift in shifts.items()}
        return dataclasses.replace(result, particles=particles)

    a, b, c = axes = plots.marginals(having(a=0, b=10, c=20))
    assert list(plots.marginals(having(a=0, c=20, d=30), axes=axes)) == [a, c]
    assert [len(own.patches) for own in axes] == [4, 2, 4] and c.get_xlim()[0] > 15
    plots.marginals(having(d=10), "d", axes=b)
    assert [own.get_xlabel() for own in axes] == ["a", "b / d", "c"]


def test_filtering_bands_are_the_kalman_filters(filtered):
    (axes,) = plots.bands(filtered, level=0.8)
    assert band_at(axes, 0) == pytest.approx(stats.norm.interval(0.8, 0.25, 0.5**0.5), abs=0.03)
    assert band_at(axes, 1) == pytest.approx(stats.norm.interval(0.8, 0.7, 0.6**0.5), abs=0.04)


def test_smoothing_bands_take_arrays():
    paths = np.arange(1000.0)[:, None, None] + np.array([[0, 0], [10, -10]])
    first, second = plots.bands({"state": paths})
    assert second.get_ylabel() == "state[1]" and band_at(first, 1) == pytest.approx(
        (60, 960), abs=1
    )


def test_bad_arguments(result, filtered, monkeypatch):
    batch = jax.tree.map(lambda x: x[None], result)
    for error, words, call in [
        (ValueError, r"names has 'z'; use one of \['x'\]", lambda: plots.marginals(result, "z")),
        (ValueError, "has 6 panels", lambda: plots.stages(result, axes=plt.gca())),
        (TypeError, "Matplotlib axes", lambda: plots.pairs(result, axes=plt.gcf())),
        (TypeError, "must come from", lambda: plots.stages(filtered)),
        (TypeError, "states by time", lambda: plots.bands(result)),
        (ValueError, "not a batch", lambda: plots.marginals(batch)),
        (ValueError, r"\[path, time", lambda: plots.bands(Y)),
        (ValueError, "whole, and not its paths", lambda: plots.bands(np.ones((9, 1, 5)))),
        (
            ValueError,
            "history=True",
            lambda: plots.bands(dataclasses.replace(filtered, history=None)),
        ),
        (
            ValueError,
            "data_tempering",
            lambda: plots.evidence(dataclasses.replace(result, batches=None)),
        ),
    ]:
        with pytest.raises(error, match=words):
            call()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ModuleNotFoundError, match=r"pip install '.\[plots\]'"):
        plots.marginals(result)
