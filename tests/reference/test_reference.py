"""The reference density, its fit, and the kernel that it guides."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcjax
from smcjax._backend import fori_loop, keys_at, logsumexp, random_uniforms, xp
from smcjax._models import FlatModel, Observation, dependent_sites, layout_of
from smcjax._reference import Chart, Reference
from smcjax._reference._bends import Bends
from smcjax._reference._ellipsoid import Ellipsoid
from smcjax._reference._fit_to_scores import refitted
from smcjax._reference._funnel import Funnel
from smcjax._reference._maps import Chain
from smcjax._reference._margins import MarginWarp, NormalScores
from smcjax._reference._products import Products
from smcjax.kernels import Stage
from smcjax.phases import Box, GuidedKernel, GuidedTarget
from tests.support import KEY, both_ways, z_scores

COUNT = 40_000


def hierarchy():
    log_scale = numpyro.sample("log_scale", dist.Normal(0.0, 0.5))
    numpyro.sample("x", dist.Normal(1.0, jnp.exp(log_scale)))
    numpyro.factor("nothing", 0.0)


def flat_model(with_gradient=False):
    joint = smcjax.from_numpyro(hierarchy)._joint
    return FlatModel(joint, layout_of(joint), COUNT, with_gradient, slice_size=COUNT)


def column(*values):
    return jnp.array(values, float)[:, None]


def chart_of(precision=0.5, flare=0.2, skew=0.3, tail=0.8):
    return Chart(
        Observation(jnp.array([0, 1.0]), jnp.array([0, 0.2]), jnp.array([0, precision], float)),
        Funnel(column(1, 0), column(0.1, 0.2), column(1, 0.3), *jnp.array([flare, 1.5])),
        MarginWarp(column(0, 0.1), column(0.5, 1), column(skew, -skew), column(tail, 1)),
        products=Products(column(1, 0), column(0.1), column(0, 0.4)),
    )


def crooked_reference():
    """Two unlike components, neither of which fits the hierarchy."""
    factors = np.array([[[0.6, 0.1], [-0.3, 1.2]], [[0.2, 0], [0.1, 0.4]]])
    parts = Ellipsoid(
        jnp.stack([column(0, 0), column(0.4, -0.8)]),
        jnp.array(factors),
        jnp.array(np.linalg.inv(factors)),
        jnp.array(np.linalg.slogdet(factors)[1]),
        jnp.stack([column(1, 0.7), column(0.8, 1)]),
    )
    return Reference(parts, jnp.log(jnp.array([0.6, 0.4])), jnp.int32(2), chart_of())


def test_only_sites_that_depend_on_others_are_recentred():
    assert dependent_sites(flat_model().joint) == ("x",)


@jax.jit
def there_and_back(chart, model, point):
    maps = chart.maps(model)

    def locate(x):
        return maps.bend(x[:, None]).values[:, 0]

    position, log_volume, _ = maps.bend(point[:, None])
    return log_volume, jax.jacfwd(locate)(point), *maps.straighten(position)


@given(
    st.lists(st.floats(-2, 2), min_size=2, max_size=2),
    st.floats(0, 10),
    st.floats(-0.5, 0.5),
    st.floats(-0.5, 0.5),
    st.floats(0.7, 1),
)
def test_a_chart_is_inverted_and_knows_its_volume(point, precision, flare, skew, tail):
    chart, point = chart_of(precision, flare, skew, tail), jnp.array(point) * np.array([0.5, 1])
    log_volume, jacobian, back, again = there_and_back(chart, flat_model(), point)
    np.testing.assert_allclose(back[:, 0], point, atol=2e-3)
    np.testing.assert_allclose([log_volume[0], again[0]], np.linalg.slogdet(jacobian)[1], atol=2e-3)


@both_ways
@given(st.integers(0, 1000), st.floats(0, 1.3))
def test_a_normal_target_is_fitted_from_points_that_do_not_follow_it(way, seed, log_range):
    """The fit takes the fourth power of their mismatch, which 32 bits limit to a factor of 30."""
    rng = np.random.default_rng(seed)
    root = np.linalg.qr(rng.normal(size=(4, 4)))[0] * np.logspace(0, log_range, 4)
    points = 5 + rng.uniform(size=(4, 500)) * 10**log_range
    scores, shape = -np.linalg.solve(root @ root.T, points), Ellipsoid.unit(4)
    for _ in range(4):
        shape = way(refitted)(shape, points, scores, np.ones(500))
    white = np.linalg.solve(root, shape.factor * shape.strides.T)
    np.testing.assert_allclose(white @ white.T, np.eye(4), atol=0.1)
    assert shape.log_volume == pytest.approx(np.linalg.slogdet(shape.factor)[1], abs=1e-3)


@both_ways
def test_a_funnel_is_found_but_not_in_chains_stranded_on_a_ridge(way):
    rng, weights, fitted = np.random.default_rng(0), np.ones(4000), way(Funnel.of_chains)
    noise = rng.normal(size=(3, weights.size))
    heights = -np.sum(noise**2, axis=0) / 2
    funnel = np.vstack([2 * noise[0], np.exp(2 * noise[0]) * noise[1:]])
    assert fitted(funnel, heights - 4 * noise[0], weights).flare == pytest.approx(1, abs=0.3)

    along = np.where(rng.uniform(size=weights.size) < 0.1, rng.uniform(3, 6, weights.size), 0)
    ridge = 0.1 * noise + np.stack([along, np.exp(along), np.exp(along)])
    assert fitted(ridge, heights - 4 * along, weights).flare == 0


@both_ways
@pytest.mark.parametrize(("noise", "exponent"), [(0.01, 1), (3.0, 1), (0.01, 2)])
def test_a_product_is_centred_only_if_it_is_one_and_the_data_pin_it_down(way, noise, exponent):
    rng, effects = np.random.default_rng(0), np.linspace(-2, 2, 5)[:, None]
    log_scale, errors = rng.normal(0, 0.3, (1, 4000)), rng.normal(size=(5, 4000))
    scale = np.exp(exponent * log_scale)
    precision = 1 + (scale / noise) ** 2
    standard = effects * scale / noise**2 / precision + errors / np.sqrt(precision)
    slopes = scale * (effects - scale * standard) / noise**2
    slopes = np.vstack([exponent * np.sum(standard * slopes, axis=0), slopes])
    model = smcjax.Model({"a": dist.Normal(), "z": dist.Normal(np.zeros(5))}, lambda x: x["a"])
    fitted = way(lambda *x: Products.fitted(layout_of(model._joint), *x))
    found = fitted(np.vstack([log_scale, standard]), slopes, np.ones(4000))
    expected = np.outer(np.arange(6) > 0, np.arange(4) == 0) * (noise < 1 and exponent == 1)
    np.testing.assert_allclose(found.powers, expected, atol=0.001)


@both_ways
def test_maps_that_are_fitted_to_draws_undo_a_funnel_and_a_curve(way):
    @way
    def straightened(values, weights):
        bends = Bends.fitted(values, weights).chain
        chain = Chain([bends, NormalScores.fitted(bends.straighten(values)[0], weights)])
        straight, log_volume = chain.straighten(values)
        return straight, log_volume, *chain.bend(straight)[:2]

    noise = np.random.default_rng(0).normal(size=(3, 4000)).astype(np.float32)
    for values, truth in [
        (np.stack([noise[0], *np.exp(noise[0]) * noise[1:]]), 2 * noise[0]),
        (np.stack([noise[0], noise[0] ** 2 + noise[1] / 2, noise[2]]), np.log(0.5)),
    ]:
        straight, log_volume, back, again = straightened(values, np.full(4000, 1 / 4000))
        np.testing.assert_allclose(back, values, rtol=1e-3, atol=1e-3)
        assert np.median(abs(again - log_volume)) < 1e-3
        # The exact density over the one that a standard normal and the maps give.
        log_ratios = (np.sum(straight**2 - noise**2, axis=0) / 2) - truth + log_volume
        assert np.median(abs(log_ratios)) < 0.2


@pytest.mark.parametrize("count", [4, None])
@pytest.mark.parametrize("dimension", [3, 20])
@both_ways
def test_each_point_gets_the_matrices_of_its_own_component(way, dimension, count):
    rng = np.random.default_rng(0)
    factors, inverses = rng.normal(size=(2, 5, dimension, dimension))
    columns, ones = rng.normal(size=(dimension, 4)), np.ones((5, dimension, 1))
    reference = Reference(Ellipsoid(ones, factors, inverses, 0, ones), np.zeros(5), count, Chart())

    @way
    def mapped(reference, labels):
        local = reference.local(labels)
        return local.colour(columns), local.whiten(columns), local.whiten_gradient(columns)

    for labels in np.array([[0, 0, 0, 0], [2, 2, 2, 2], [3, 1, 1, 3], [2, 0, 3, 1]]):
        matrices = np.stack([factors, inverses, factors.mT])[:, labels]
        expected = np.einsum("knij,jn->kin", matrices, columns)
        np.testing.assert_allclose(mapped(reference, labels), expected, atol=1e-4)


@both_ways
@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4), st.floats(-0.5, 0.5), st.floats(0, 1))
def test_the_written_out_gradient_of_a_chart_is_that_of_jax(way, numbers, flare, power):
    point, gradient = np.reshape(numbers, (2, 2, 1)) * np.array([[0.5], [1]])
    inputs = chart_of(flare=flare), _MODEL, point, gradient, power
    np.testing.assert_allclose(way(_written_out)(*inputs), _by_jax(*inputs), rtol=1e-3, atol=1e-3)


_MODEL = flat_model()


def _written_out(chart, model, point, gradient, power):
    return chart.maps(model).bend(point).scores(gradient, power)


@jax.jit
def _by_jax(chart, model, point, gradient, power):
    pull_back = jax.vjp(lambda x: chart.maps(model).bend(x)[:2], point)[1]
    return pull_back((gradient, jnp.full(1, power)))[0]


@both_ways
def test_the_reference_is_normalised(way):
    @way
    def importance_weights(key, reference, model):
        coordinates = reference.draw_coordinates(
            random_uniforms(key, (reference.noise_size, COUNT))
        )
        position, log_volume, _ = reference.chart.maps(model).bend(coordinates)
        log_density = logsumexp(reference.log_terms(coordinates), axis=0) - log_volume
        return xp.exp(model.evaluate(position)[0].log_prior - log_density)

    assert z_scores(importance_weights(KEY, crooked_reference(), flat_model()), 1) < 4


@both_ways
@pytest.mark.parametrize("with_gradient", [True, False])
def test_the_kernel_keeps_its_target(way, with_gradient):
    model, kernel = flat_model(with_gradient), GuidedKernel(with_gradient, COUNT)

    @way
    def moments(key, reference, weighing, power, effort):
        particles = model.populate(key, COUNT)[0]
        box, no = Box.around(particles.position, False), xp.array(False)
        stage = Stage(model, GuidedTarget(power, weighing, reference, xp.int32(1), effort, no, box))

        def step(index, chains):
            # Step sizes stay as they are, since a chain that adapts its own is not exact.
            return dataclasses.replace(
                kernel.step(keys_at(key, index), chains, stage), tuning=chains.tuning
            )

        chains = kernel.begin(particles, kernel.init(model.layout, COUNT) + 0.7, stage)
        log_scale, x = fori_loop(1, 9, step, chains).particles.position
        white = xp.stack([2 * log_scale, (x - 1) / xp.exp(log_scale)], axis=1)
        return xp.hstack([white, white**2 - 1]), xp.mean(x != particles.position[1])

    for weighing, effort in (False, 1.0), (True, 1.0), (True, 2.0):  # the last compiles its loop
        values, moved = moments(KEY, crooked_reference(), weighing, 1.0, effort)
        assert moved > 0.9 and z_scores(values, 0).max() < 4
    other_target = moments(KEY, crooked_reference(), True, 0.7, 1.0)[0]
    assert z_scores(other_target, 0).max() > 8


@both_ways
def test_a_fit_mends_an_inverse_that_has_drifted(way):
    rng, shape = np.random.default_rng(0), Ellipsoid.unit(4)
    axes, fit = np.linalg.qr(rng.normal(size=(4, 4)))[0], way(refitted)
    drifted = np.eye(4, dtype="f4") + np.tri(4, k=-1, dtype="f4")
    shape = dataclasses.replace(
        shape, factor=axes.astype("f4"), inverse=drifted @ axes.T.astype("f4")
    )
    for widths in ([1, 1, 1e-3, 1e-3], [1e-6, 1e-6, 1e-9, 1e-9]):
        factor, white = axes * widths, rng.normal(size=(4, 500))
        arrays = factor @ white, -np.linalg.solve(factor.T, white), np.ones(500)
        shape = fit(shape, *(x.astype("f4") for x in arrays))
        own, inverse = np.asarray(shape.factor, float), np.asarray(shape.inverse, float)
        np.testing.assert_allclose(inverse @ own, np.eye(4), atol=2e-3)
        assert shape.log_volume == pytest.approx(np.linalg.slogdet(own)[1], abs=2e-3)
