import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import smcjax
from benchmarks.problems.hierarchies import Hierarchy
from tests.support import KEY, normal_terms

pytestmark = pytest.mark.heavy
OTHER = jax.random.key(1)
Y = np.array([0.3, 1.2, -0.4, 1.5, 0.8, 2.1, 0.0, 0.4, 0.9, 1.1, -0.2, 6.0])
GRID = np.linspace(-8, 8, 8001)[:, None]


def on_the_grid(terms, labels=None, log_prior=None):
    """The exact terms of a model of one parameter, from its log-likelihoods on a grid."""
    log_prior = stats.norm.logpdf(GRID[:, 0]) if log_prior is None else log_prior
    labels = np.arange(terms.shape[1]) if labels is None else np.asarray(labels)
    kept = [labels == labels, *(labels != x for x in np.unique(labels))]
    whole, *rest = (special.logsumexp(log_prior + terms[:, x].sum(axis=1)) for x in kept)
    return whole - np.array(rest)


def assert_exact(found, exact):
    assert not found.message
    assert np.all(abs(found.pointwise - exact) <= 4.5 * found.pointwise_mcse + 1e-3)
    assert abs(found.elpd - exact.sum()) < 4 * found.elpd_mcse < 0.4


def located(y, scale=1.0):
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), scale), obs=y)


def fitted(*args):
    return smcjax.sample(KEY, smcjax.from_numpyro(*args))


@pytest.fixture(scope="module")
def result():
    return fitted(located, Y)


@pytest.mark.parametrize("centred", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_groups_and_rows_of_a_hierarchy_with_outliers(centred):
    data = Hierarchy.with_outliers(100)
    result = smcjax.sample(KEY, data.model(centred))
    found, exact = smcjax.cross_validate(OTHER, result, data.group), data.exact(data.group)
    assert_exact(found, exact)
    assert {"shift", "bridge"} <= set(found.methods)
    assert_exact(smcjax.cross_validate(OTHER, result), data.exact(np.arange(data.y.size)))

    terms = result.to_arviz().log_likelihood["y"].values.reshape(-1, data.y.size)
    sums = np.stack([terms[:, data.group == x].sum(axis=1) for x in found.labels])
    by_weights_alone = np.log(len(terms)) - special.logsumexp(-sums, axis=1)
    assert by_weights_alone.sum() > exact.sum() + 1


@pytest.mark.parametrize("tie", [0.0, pytest.param(0.6, marks=pytest.mark.slow)])
def test_many_groups_share_their_gradients_whether_or_not_their_effects_are_tied(tie):
    count, rng = 30, np.random.default_rng(0)
    prior = tie ** abs(np.subtract.outer(np.arange(count), np.arange(count)))
    y = rng.multivariate_normal(np.zeros(count), joint := prior + 0.04 * np.eye(count))

    def terms(x):
        return dist.Normal(x, 0.2).log_prob(y)

    model = smcjax.Model(dist.MultivariateNormal(jnp.zeros(count), prior), terms)
    found = smcjax.cross_validate(OTHER, smcjax.sample(KEY, model))
    precision = np.linalg.inv(joint)
    scales = np.diag(precision) ** -0.5
    assert_exact(found, stats.norm.logpdf(precision @ y * scales**2, scale=scales))
    assert set(found.methods) == {"shift"}
    assert tie or found.num_evaluations < count * 5 * 1024  # the least that separate fits take


def test_labels_as_users_hold_them(result):
    labels = pd.Series(list("cabcabcabccc"), dtype="category")
    found = smcjax.cross_validate(OTHER, result, labels)
    assert found.labels.tolist() == ["a", "b", "c"] and "3 folds" in repr(found)
    assert_exact(found, on_the_grid(stats.norm.logpdf(Y, GRID), labels))
    assert found.elpd_se == pytest.approx(3**0.5 * found.pointwise.std(ddof=1))
    for groups, words in [
        (np.arange(5), r"shape \(5,\), but the model has 12 observations"),
        (np.where(Y > 1, np.nan, 0), "missing label"),
        (["a", None] * 6, "missing label"),
    ]:
        with pytest.raises(ValueError, match=words):
            smcjax.cross_validate(OTHER, result, groups)


def test_a_censored_observation_counts_once_and_a_missing_one_not_at_all():
    def censored(y, is_cut, is_known):
        law = dist.Normal(numpyro.sample("x", dist.Normal()))
        numpyro.sample("exact", law.mask(~is_cut & is_known), obs=y)
        numpyro.factor("beyond", jnp.where(is_cut, jnp.log1p(-law.cdf(1.0)), 0))
        numpyro.sample("other", law, obs=jnp.array([0.5, 0.7]))

    found = smcjax.cross_validate(OTHER, fitted(censored, np.minimum(Y, 1), Y > 1, Y != 0))
    terms = np.where(Y > 1, stats.norm.logsf(1, GRID), (Y != 0) * stats.norm.logpdf(Y, GRID))
    assert_exact(found, on_the_grid(np.hstack([terms, stats.norm.logpdf([0.5, 0.7], GRID)])))
    assert "13 folds of exact + beyond, other" in repr(found)


def test_an_observation_that_holds_up_a_wall():
    y = np.array([0.2, 0.5, 0.9, 1.0, 0.4, 0.7, 0.1, 0.8, 1.6])

    def uniform(x):
        return jnp.where(y < jnp.exp(x), -x, -jnp.inf)

    found = smcjax.cross_validate(OTHER, smcjax.sample(KEY, smcjax.Model(dist.Normal(), uniform)))
    fine = np.linspace(-8, 8, 400_001)[:, None]
    assert_exact(found, on_the_grid(np.asarray(uniform(fine), float), None, -(fine[:, 0] ** 2) / 2))
    assert found.pareto_k[-1] < 0.7 and found.methods[-1] == "refit"


def test_an_observation_that_rules_out_a_second_mode():
    beacons = np.append(np.zeros(8), 1.5)
    ranges = abs(2 - beacons) + 0.2 * Y[:9] - 0.15
    model = smcjax.Model(dist.Normal(), lambda x: normal_terms(abs(x - beacons), ranges, 0.2))
    found = smcjax.cross_validate(OTHER, smcjax.sample(KEY, model))
    assert_exact(found, on_the_grid(stats.norm.logpdf(ranges, abs(GRID - beacons), 0.2)))
    assert found.pareto_k[-1] < 0.35 and found.methods.tolist().count("refit") == 1


@pytest.mark.slow
def test_an_observation_that_holds_up_the_wall_of_an_integer():
    serials, counts = np.array([3, 11, 7, 16, 30]), np.arange(1, 201)[:, None]

    def uniform(count):
        return jnp.where(serials <= count, -jnp.log(count), -jnp.inf)

    result = smcjax.sample(KEY, smcjax.Model(dist.DiscreteUniform(1, 200), uniform))
    exact = on_the_grid(np.asarray(uniform(counts), float), None, 0.0)
    assert_exact(smcjax.cross_validate(OTHER, result), exact)


def test_a_group_whose_effect_has_a_heavy_tail():
    def separate(y):
        x = numpyro.sample("x", dist.Cauchy(0.0, 5.0).expand([2]))
        numpyro.sample("y", dist.Normal(x[np.array([0, 0, 0, 1])]), obs=y)

    found = smcjax.cross_validate(OTHER, fitted(separate, Y[:4]))
    exact = np.log(special.voigt_profile(Y[3], 1, 5))
    assert abs(found.pointwise[3] - exact) < 4 * found.pointwise_mcse[3] < 0.1


def test_models_compare_by_the_differences_of_their_terms(result, tmp_path):
    smcjax.save(tmp_path / "wide", fitted(located, Y, 2.0))
    loaded, model = smcjax.load(tmp_path / "wide"), smcjax.from_numpyro(located, Y, 2.0)
    with pytest.raises(ValueError, match="Pass it as model="):
        smcjax.cross_validate(OTHER, loaded)
    narrow, wide = (
        smcjax.cross_validate(OTHER, result),
        smcjax.cross_validate(KEY, loaded, model=model),
    )
    table = smcjax.compare({"narrow": narrow, "wide": wide})
    exact = np.subtract(*(on_the_grid(stats.norm.logpdf(Y, GRID, x)) for x in (1, 2)))
    assert list(table) == ["wide", "narrow"] and table["wide"]["elpd_difference_se"] == 0
    assert table["narrow"]["elpd_difference"] == pytest.approx(exact.sum(), abs=0.1)
    assert table["narrow"]["elpd_difference_se"] == pytest.approx(12**0.5 * exact.std(ddof=1), 0.02)
    with pytest.raises(ValueError, match="different folds"):
        smcjax.compare({"a": narrow, "b": smcjax.cross_validate(OTHER, result, Y > 1)})
    with pytest.raises(ValueError, match="rows in one order"):
        smcjax.compare({"a": narrow, "b": smcjax.cross_validate(OTHER, fitted(located, Y[::-1]))})
    with pytest.warns(smcjax.SamplingWarning, match="observe different data"):
        smcjax.compare({"a": narrow, "b": smcjax.cross_validate(OTHER, fitted(located, Y / 2))})


def test_what_cannot_be_left_out_is_refused(result):
    summed = smcjax.sample(KEY, smcjax.Model(dist.Normal(), lambda x: normal_terms(x, Y).sum()))
    with pytest.raises(ValueError, match="return the vector of them"):
        smcjax.cross_validate(OTHER, summed)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: smcjax.cross_validate(key, result).elpd)(KEY)


@pytest.mark.slow
def test_a_likelihood_on_the_host():
    hosted = smcjax.on_host(lambda x: stats.norm.logpdf(Y, x[:, None]), batched=True, returns=Y)
    result = smcjax.sample(KEY, smcjax.Model(stats.norm(), hosted))
    found = smcjax.cross_validate(OTHER, result, labels := np.arange(12) // 9)
    assert_exact(found, on_the_grid(stats.norm.logpdf(Y, GRID), labels))
    assert "bridge" in found.methods


@pytest.mark.slow
def test_each_observation_has_a_discrete_label_that_is_summed_out():
    def mixed(y):
        x = numpyro.sample("x", dist.Normal())
        with numpyro.plate("rows", len(y)):
            is_wild = numpyro.sample("is_wild", dist.Bernoulli(0.1))
            numpyro.sample("y", dist.Normal(x, 1 + 4 * is_wild), obs=y)

    terms = np.log(0.9 * stats.norm.pdf(Y, GRID) + 0.1 * stats.norm.pdf(Y, GRID, 5))
    assert_exact(smcjax.cross_validate(OTHER, fitted(mixed, Y)), on_the_grid(terms))


@pytest.mark.slow
def test_a_run_that_needed_64_bits():
    def dated(y):
        day = numpyro.sample("day", dist.Normal(59_000.0, 0.001))
        numpyro.sample("y", dist.Normal((day - 59_000) * 1000), obs=y)

    found = smcjax.cross_validate(OTHER, fitted(dated, Y), labels := np.arange(12) // 9)
    assert_exact(found, on_the_grid(stats.norm.logpdf(Y, GRID), labels))


@pytest.mark.slow
def test_a_fold_without_which_there_is_no_posterior_is_named():
    def separate(y):
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        numpyro.sample("y", dist.Normal(x[np.array([0, 0, 0, 1])]), obs=y)

    with pytest.warns(smcjax.SamplingWarning, match="Without the fold 3: "):
        found = smcjax.cross_validate(OTHER, fitted(separate, Y[:4]))
    assert np.isfinite(found.pointwise[:3]).all() and np.isnan(found.elpd)
