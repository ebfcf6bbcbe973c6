import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import smcjax
from tests.support import (
    GAUSSIAN_LOG_EVIDENCE,
    KEY,
    assert_evidence,
    assert_mean,
    nothing_new,
)


@pytest.fixture
def fit(options):
    def fit(model_fn, *args, **kwargs):
        model = smcjax.from_numpyro(model_fn, *args, **kwargs)
        return smcjax.sample(KEY, model, 20_000, **options)

    return fit


def test_a_support_that_depends_on_another_site(fit):
    def model():
        a = numpyro.sample("a", dist.Uniform(0, 1))
        numpyro.factor("likelihood", jnp.log(numpyro.sample("b", dist.Uniform(0, a))))

    result = fit(model)
    assert jnp.all(result.particles["b"] <= result.particles["a"])
    assert_evidence(result, np.log(1 / 4))
    assert_mean(result, [2 / 3, 4 / 9], lambda x: jnp.stack([x["a"], x["b"]]))


def test_a_simplex_and_idle_sites_keep_their_shapes(fit):
    shapes = {"scalar": (), "single": (1,), "matrix": (2, 3)}

    def model():
        p = numpyro.sample("p", dist.Dirichlet(jnp.ones(3)))
        for name, shape in shapes.items():
            numpyro.sample(name, dist.Exponential().expand(shape))
        numpyro.sample("counts", dist.Multinomial(3, p), obs=jnp.array([2, 1, 0]))

    result = fit(model)
    assert {name: x.shape[1:] for name, x in result.particles.items()} == {"p": (3,), **shapes}
    assert_evidence(result, np.log(0.1))
    assert_mean(result, [1 / 2, 1 / 3, 1 / 6], lambda x: x["p"])
    assert_mean(result, 1.0, lambda x: x["matrix"], max_se=0.05)


@pytest.mark.slow
def test_lkj_ordered_and_truncated_sites(fit):
    def model():
        root = numpyro.sample("root", dist.LKJCholesky(2, 1.0))
        numpyro.factor("tilt", jnp.log1p(root[1, 0]))  # the correlation is uniform a priori
        numpyro.sample("correlation", dist.LKJ(3, 2.0))
        gaps = dist.Normal(jnp.zeros(2)).to_event()
        ordered = dist.TransformedDistribution(gaps, dist.transforms.OrderedTransform())
        numpyro.sample("cuts", ordered)
        x = numpyro.sample("x", dist.TruncatedNormal(low=0.0))
        numpyro.sample("y", dist.Normal(x), obs=1.0)

    result = fit(model)
    assert_evidence(result, -1.7896 + np.log(2))
    assert_mean(result, 1 / 3, lambda x: x["root"][1, 0])
    assert_mean(result, 1 / 6, lambda x: x["correlation"][2, :2] ** 2)
    assert_mean(result, [0, np.exp(0.5)], lambda x: x["cuts"], max_se=0.05)
    assert_mean(result, 0.7890, lambda x: x["x"])


@pytest.mark.slow
def test_nested_plates_and_reparam(fit):
    y = np.array([[0.5, -1.0, 2.0], [1.5, 0.0, 1.0]])

    @handlers.reparam(config={"effect": LocScaleReparam(0)})
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", 2, dim=-2), numpyro.plate("columns", 3, dim=-1):
            numpyro.sample("y", dist.Normal(numpyro.sample("effect", dist.Normal(mu, 2.0))), obs=y)

    result = fit(model, y)
    mu = y.sum() / 11
    assert_evidence(result, stats.multivariate_normal(cov=1 + 5 * np.eye(6)).logpdf(y.ravel()))
    assert_mean(result, (4 * y + mu) / 5, lambda x: x["effect"])


def test_scan_with_constrained_latent_sites(fit):
    y = np.array([0.3, 1.0, -0.5, 2.0])

    def model(y):
        def transition(level, y):
            level = numpyro.sample("level", dist.LogNormal(jnp.log(level)))
            numpyro.sample("y", dist.Normal(jnp.log(level)), obs=y)
            return level, None

        scan(transition, 1.0, y)

    result = fit(model, y)
    walk = 1 + np.minimum.outer(np.arange(4), np.arange(4))
    assert_evidence(result, stats.multivariate_normal(cov=walk + np.eye(4)).logpdf(y))
    assert_mean(result, walk @ np.linalg.solve(walk + np.eye(4), y), lambda x: jnp.log(x["level"]))


def handled(scale, factor):
    x = numpyro.sample("x", dist.Normal())
    numpyro.deterministic("double", 2 * x)
    with handlers.mask(mask=jnp.array([True, False])), handlers.scale(scale=scale):
        numpyro.sample("y", dist.Normal(x), obs=jnp.array([1.0, jnp.nan]))
    numpyro.factor("constant", factor)


@pytest.mark.parametrize(
    ("scale", "factor", "log_evidence", "mean", "variance"),
    [
        (1.0, 0.0, GAUSSIAN_LOG_EVIDENCE, 1 / 2, 1 / 2),
        (2.0, 0.0, -np.log(2 * np.pi) - np.log(3) / 2 - 1 / 3, 2 / 3, 1 / 3),
        (1.0, 3.0, 1.4845, 1 / 2, 1 / 2),
    ],
)
def test_mask_scale_factor_and_deterministic(fit, scale, factor, log_evidence, mean, variance):
    result = fit(handled, scale, factor=factor)
    assert result.particles.keys() == {"x", "double"}
    np.testing.assert_allclose(result.particles["double"], 2 * result.particles["x"])
    assert_evidence(result, log_evidence)
    assert_mean(result, mean, lambda x: x["x"])
    assert_mean(result, variance, lambda x: (x["x"] - mean) ** 2)


def test_scaled_and_masked_latent_sites(fit):
    def model():
        with handlers.scale(scale=2.0):
            numpyro.sample("scaled", dist.Normal())
        with handlers.mask(mask=jnp.array([True, False])):
            numpyro.sample("masked", dist.Normal(jnp.zeros(2)))
        numpyro.factor("nothing", 0.0)

    result = fit(model)
    assert_evidence(result, -np.log(4 * np.pi) / 2)
    assert_mean(result, [0.5, 1, 1], lambda x: jnp.append(x["scaled"], x["masked"]) ** 2, 0.05)


def regression(group, num_groups, y, weights=None):
    with numpyro.plate("groups", num_groups):
        level = numpyro.sample("level", dist.Normal())
    assert weights is None
    numpyro.sample("y", dist.Normal(level[group]), obs=y)


@pytest.mark.parametrize("convert", [np.array, list, lambda x: pd.Series(x, index=[7, 5, 6])])
def test_arguments_as_people_pass_them(fit, convert):
    group, y = [0, 1, 1], [1.0, 2.0, 4.0]
    expected = fit(regression, jnp.array(group), 2, y=jnp.array(y))
    assert_mean(expected, [0.5, 2.0], lambda x: x["level"])
    result = fit(regression, convert(group), 2, y=convert(y), weights=None)
    np.testing.assert_array_equal(result.particles["level"], expected.particles["level"])
    assert result.log_evidence == expected.log_evidence


def test_new_data_compile_nothing(fit):
    fit(regression, np.array([0, 1, 1]), 2, y=np.array([1.0, 2.0, 4.0]))
    with nothing_new():
        result = fit(regression, np.array([1, 0, 0]), 2, y=np.array([2.0, 3.0, 0.0]))
    assert_mean(result, [1.0, 1.0], lambda x: x["level"])


def test_a_model_that_reads_its_data_with_numpy(fit):
    def model(group, y):
        regression(group, len(np.unique(group)), y)

    assert_mean(fit(model, [0, 1, 1], [1.0, 2.0, 4.0]), [0.5, 2.0], lambda x: x["level"])


@pytest.mark.slow
def test_draws_go_into_predictive(fit):
    result = fit(regression, np.array([0, 1, 1]), 2, y=np.array([1.0, 2.0, 4.0]))
    draw_key, predict_key = jax.random.split(KEY)
    predictive = numpyro.infer.Predictive(regression, result.resample(draw_key, 1000))
    y = predictive(predict_key, np.array([1]), 2, None)["y"]
    assert y.mean() == pytest.approx(2.0, abs=4 * np.sqrt(4 / 3 / 1000))


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (dist.Poisson(0.5).mask(False), "discrete prior of 'culprit' is improper"),
        (dist.ImproperUniform(dist.constraints.real, (), ()), "'culprit' is improper.*start="),
        (dist.Normal().mask(False), "'culprit' is improper"),
        (dist.Delta(1.0), "'culprit' is a point mass"),
    ],
)
def test_a_site_that_cannot_be_sampled_is_refused_by_name(prior, words):
    def model():
        x = numpyro.sample("x", dist.Normal()) + numpyro.sample("culprit", prior)
        numpyro.sample("y", dist.Normal(x), obs=1.0)

    with pytest.raises(ValueError, match=words):
        smcjax.Sampler(smcjax.from_numpyro(model), start="prior")


def test_a_subsampled_plate_is_refused_by_name():
    def model(y):
        x = numpyro.sample("x", dist.Normal())
        with numpyro.plate("rows", 10, subsample_size=5) as rows:
            numpyro.sample("y", dist.Normal(x), obs=y[rows])

    with pytest.raises(ValueError, match=r"'rows' is subsampled.*Remove subsample_size"):
        smcjax.from_numpyro(model, np.ones(10))


def test_a_model_without_data_is_refused_by_name():
    with pytest.raises(ValueError, match=r"no observed site: 'level', 'y'.*obs="):
        smcjax.from_numpyro(regression, [0, 1], 2, y=None)


def test_a_model_without_parameters_is_refused():
    with pytest.raises(ValueError, match="no parameter"):
        smcjax.from_numpyro(lambda: numpyro.sample("y", dist.Normal(), obs=1.0))
