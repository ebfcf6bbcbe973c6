"""The default on models with integers, and on modes that a symmetry multiplies."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from scipy import special, stats

import smcjax
from benchmarks.problems import discrete as problems
from smcjax._reference import Switches
from smcjax.phases import _kernel
from tests.support import KEY, assert_evidence, assert_identical, assert_mean, mesh_of, normal_terms

pytestmark = pytest.mark.heavy
slow = pytest.mark.slow
READINGS = np.array([2.5, 0.1, 3.0, 1.2, -0.3, 2.2])


def labelled(readings=READINGS):
    """Its labels are summed out, and its one indicator is not."""

    def function(y):
        shift, on = sample("shift", dist.Normal(0, 2)), sample("on", dist.Bernoulli(0.01))
        with plate("rows", len(y)):
            sample("y", dist.Normal(on * shift * sample("label", dist.Bernoulli(0.3))), obs=y)

    return smcjax.from_numpyro(function, readings)


def labelled_terms(readings=READINGS):
    """By the indicator and the shift."""
    shifts = np.linspace(-10, 10, 2001)
    each = stats.norm.pdf(
        readings, np.outer([0, 1], shifts)[..., None]
    ) * 0.3 + 0.7 * stats.norm.pdf(readings)
    return np.log(each).sum(axis=2) + stats.norm.logpdf(shifts, 0, 2) + np.log([[0.0099], [0.0001]])


def assert_labelled(result):
    terms = labelled_terms()
    assert result.trusted and result.particles["label"].dtype.kind == "i"
    assert_evidence(result, special.logsumexp(terms), max_se=0.02)
    assert_mean(result, special.softmax(terms)[1].sum(), lambda x: x["on"])


def selection():
    """Six indicators, of which two stand in for each other."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 6))
    x[:, 1] = x[:, 0] + 0.1 * x[:, 1]
    y, subsets = (
        x @ [1, 0, 0.5, 0, 0, 0] + rng.normal(size=30),
        np.array(list(np.ndindex(*[2] * 6))),
    )
    terms = np.array([problems.log_marginal(x * on, y, 3, 1) for on in subsets]) - 6 * np.log(2)
    prior = {"b": dist.Normal(np.zeros(6), 3), "on": dist.Bernoulli(np.full(6, 0.5))}
    model = smcjax.Model(prior, lambda own: normal_terms(x @ (own["b"] * own["on"]), y))
    return model, special.logsumexp(terms), special.softmax(terms) @ subsets


def assert_selected(result):
    _, log_evidence, chances = selection()
    assert result.trusted
    assert_evidence(result, log_evidence, max_se=0.02)
    assert_mean(result, chances, lambda x: x["on"])


@pytest.mark.parametrize(
    "name", [x if x == "block" else pytest.param(x, marks=slow) for x in problems.DISCRETE]
)
def test_a_problem_with_a_known_answer(name):
    known = problems.discrete(name)
    result = smcjax.sample(KEY, known.model)
    assert result.trusted and result.log_evidence_se < 0.05
    if known.log_evidence is not None:
        assert_evidence(result, known.log_evidence)
    if known.events is not None:
        errors = np.hypot(result.mean_se(known.events), max(known.error, 1e-3))
        np.testing.assert_array_less(
            abs(result.mean(known.events) - known.probabilities), 4 * errors
        )


def test_indicators_move_with_their_slopes():
    assert_selected(smcjax.sample(KEY, selection()[0]))


@slow
@pytest.mark.parametrize("is_broken", [False, True])
def test_flips_alone_keep_the_posterior_only_with_their_change_of_volume(is_broken, monkeypatch):
    given = Switches.given

    def broken(switches, integers):
        return given(switches, integers)._replace(
            log_volume=np.zeros(integers.shape[1], np.float32)
        )

    monkeypatch.setattr(_kernel, "_independent", lambda key, stage, chains: chains)
    monkeypatch.setattr(Switches, "given", broken if is_broken else given)
    model, _, chances = selection()
    with warnings.catch_warnings(action="ignore", category=smcjax.SamplingWarning):
        result = smcjax.sample(KEY, model, phases=smcjax.phases.check(patience=1.0))
    misses = abs(result.mean()["on"] - chances) / result.mean_se()["on"]
    assert (misses.max() > 4) == is_broken


@slow
def test_a_hierarchy_beside_labels_and_an_indicator():
    def function(y):
        scale, on = sample("scale", dist.HalfNormal()), sample("on", dist.Bernoulli(0.5))
        effects = sample("effects", dist.Normal(on, scale).expand([3]))
        sample("readings", dist.Normal(effects), obs=y[:3])
        with plate("rows", len(y)):
            sample("y", dist.Normal(2 * sample("label", dist.Bernoulli(0.3))), obs=y)

    scales = (np.arange(1200) + 0.5) / 200
    terms = stats.norm.logpdf(READINGS[:3, None, None], [[0], [1]], np.hypot(1, scales)).sum(axis=0)
    terms += stats.halfnorm.logpdf(scales) - np.log(400)
    labels = np.log(stats.norm.pdf(READINGS[:, None], [0, 2]) @ [0.7, 0.3]).sum()
    result = smcjax.sample(KEY, smcjax.from_numpyro(function, READINGS))
    assert_evidence(result, special.logsumexp(terms) + labels, max_se=0.02)
    assert_mean(result, special.softmax(terms)[1].sum(), lambda x: x["on"])


@slow
def test_summed_labels_go_to_64_bits_where_32_would_blur_a_parameter():
    def function(y):
        level = sample("level", dist.Normal(1e8, 2))
        with plate("rows", len(y)):
            sample("y", dist.Normal(level + 2 * sample("label", dist.Bernoulli(0.3))), obs=y)

    levels = np.linspace(-10, 10, 2001)
    each = stats.norm.pdf(READINGS[:, None] - [0, 2], levels[:, None, None]) @ [0.7, 0.3]
    terms = np.log(each).sum(axis=1) + stats.norm.logpdf(levels, 0, 2) + np.log(0.01)
    result = smcjax.sample(KEY, smcjax.from_numpyro(function, 1e8 + READINGS))
    assert result.trusted
    assert_evidence(result, special.logsumexp(terms), max_se=0.02)


@slow
def test_a_result_is_in_the_terms_of_the_whole_model(tmp_path):
    model = labelled()
    result = smcjax.sample(KEY, model, target_se=0.01)
    assert_labelled(result)
    smcjax.save(tmp_path / "run.zip", result)
    loaded = smcjax.load(tmp_path / "run.zip")
    assert loaded.to_arviz(model=model, num_draws=100).log_likelihood["y"].shape == (1, 100, 6)


@slow
def test_under_jit_with_traced_data_and_a_gradient():
    def evidence(readings):
        result = smcjax.sample(KEY, labelled(readings))
        return result.log_evidence, result

    slopes, result = jax.jit(jax.grad(evidence, has_aux=True))(READINGS)
    assert_labelled(result)
    ends = [special.logsumexp(labelled_terms(READINGS + x * np.eye(6)[0])) for x in (-1e-4, 1e-4)]
    assert slopes[0] == pytest.approx(np.diff(ends)[0] / 2e-4, abs=0.08)


@slow
def test_indicators_on_a_mesh():
    assert_selected(smcjax.sample(KEY, selection()[0], mesh=mesh_of(2)))


@slow
def test_frozen_runs():
    sampler = smcjax.Sampler(labelled(), 2000)
    runs = jax.vmap(sampler.frozen(sampler.run(KEY), 200).run)(jax.random.split(KEY, 50))
    ratios = np.exp(runs.log_evidence - special.logsumexp(labelled_terms()))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 7 < 0.1


@slow
@pytest.mark.parametrize(
    "make", [lambda: selection()[0], lambda: problems.signs(5).model], ids=["indicators", "folded"]
)
def test_a_checkpoint_resumes_to_the_same_result(make, tmp_path):
    model = make()
    whole = smcjax.sample(KEY, model)
    budget = int(whole.num_evaluations - whole.history.num_evaluations[whole.num_stages - 1])
    with pytest.warns(smcjax.SamplingWarning):
        smcjax.sample(KEY, model, checkpoint=tmp_path / "run.zip", max_evaluations=budget - 15_000)
    resumed = smcjax.sample(KEY, model, checkpoint=tmp_path / "run.zip")
    assert_identical(
        (resumed.particles, resumed.log_evidence), (whole.particles, whole.log_evidence)
    )


@slow
def test_a_checkpoint_of_a_single_pass_goes_on_as_one(tmp_path):
    model, file = labelled(), tmp_path / "run.zip"
    single = smcjax.sample(KEY, model, path=smcjax.paths.tempering(), checkpoint=file)
    assert smcjax.sample(KEY, model, checkpoint=file).log_evidence == single.log_evidence


@slow
def test_an_unbounded_count_on_a_ridge():
    def function(y):
        size, chance = sample("size", dist.Poisson(300.0)), sample("chance", dist.Beta(1, 1))
        sample("y", dist.Binomial(size, chance), obs=y)

    y, sizes = np.random.default_rng(0).binomial(300, 0.3, 200), np.arange(150, 500)
    terms = stats.poisson.logpmf(sizes, 300) + special.betaln(
        1 + y.sum(), 1 + 200 * sizes - y.sum()
    )
    terms -= (special.betaln(1 + y, 1 + sizes[:, None] - y) + np.log1p(sizes[:, None])).sum(axis=1)
    result = smcjax.sample(KEY, smcjax.from_numpyro(function, y))
    assert result.trusted
    assert_evidence(result, special.logsumexp(terms), max_se=0.02)
    assert_mean(result, special.softmax(terms) @ sizes, lambda x: x["size"], max_se=1)


@slow
def test_a_permutation_of_fourteen():
    prior = smcjax.Prior(
        lambda key: jax.random.permutation(key, 14),
        lambda x: jnp.where(jnp.all(jnp.sort(x) == jnp.arange(14)), -special.gammaln(15), -jnp.inf),
    )
    gains = np.random.default_rng(0).normal(size=(14, 14))
    # Ryser's formula for the permanent.
    subsets = np.array(list(itertools.product([0, 1], repeat=14)))
    total = np.prod(subsets @ np.exp(gains).T, axis=1) @ (-1) ** subsets.sum(axis=1)
    model = smcjax.Model(prior, lambda x: jnp.asarray(gains)[jnp.arange(14), x])
    result = smcjax.sample(KEY, model, target_se=0.02)
    assert result.trusted
    assert_evidence(result, np.log(total) - special.gammaln(15), max_se=0.0201)


@pytest.mark.parametrize(
    "prior",
    [
        dist.Multinomial(1, np.full((30, 3), 1 / 3)),
        dist.DiscreteUniform(1_600_000_000, 1_700_000_000),
    ],
    ids=["tied", "large"],
)
def test_integers_that_no_reference_could_draw_have_no_default(prior):
    with pytest.raises(ValueError, match="so large or so closely tied"):
        smcjax.Sampler(smcjax.Model(prior, jnp.sum), target_se=0.1)


@slow
def test_many_modes_under_a_prior_that_has_no_inverse():
    prior = smcjax.prior_transform(lambda u: 6 * np.pi * u + np.pi, 2)
    result = smcjax.sample(KEY, smcjax.Model(prior, lambda x: 50 * (jnp.cos(x) - 1)))
    assert_evidence(result, 2 * np.log(special.i0e(50.0)))


@slow
def test_a_model_that_is_summed_out_whole():
    def function(y):
        with plate("rows", len(y)):
            sample("y", dist.Normal(2 * sample("label", dist.Bernoulli(0.3))), obs=y)

    masses = stats.norm.pdf(READINGS, [[0], [2]]) * [[0.7], [0.3]]
    result = smcjax.sample(KEY, smcjax.from_numpyro(function, READINGS))
    assert result.trusted
    assert_evidence(result, np.log(masses.sum(axis=0)).sum())
    assert_mean(result, masses[1] / masses.sum(axis=0), lambda x: x["label"])


@slow
def test_labels_whose_priors_differ_a_little_are_not_folded():
    def log_likelihood(x):
        return normal_terms(jnp.sort(x), jnp.array([-3.0, 0.0, 3.0]), 0.1).sum()

    centres, orders = np.array([0, 0, 0.2]), np.array(list(itertools.permutations([-3, 0, 3])))
    terms = stats.norm.logpdf(orders, centres, np.hypot(2, 0.1)).sum(axis=1)
    result = smcjax.sample(KEY, smcjax.Model(dist.Normal(centres, 2), log_likelihood))
    assert_evidence(result, special.logsumexp(terms), max_se=0.02)
    assert_mean(result, special.softmax(terms) @ (orders[:, 2] > 1), lambda x: x[2] > 1)


@slow
def test_every_call_of_the_host_is_counted_with_integers_alone():
    calls = []

    def log_likelihood(counts):
        calls.append(len(counts))
        return stats.norm.logpdf(counts, 5)

    likelihood = smcjax.on_host(log_likelihood, batched=True)
    result = smcjax.sample(KEY, smcjax.Model(dist.Poisson(3.0), likelihood))
    assert sum(calls) == result.num_evaluations
    terms = stats.poisson.logpmf(np.arange(40), 3) + stats.norm.logpdf(np.arange(40), 5)
    assert_evidence(result, special.logsumexp(terms))
    np.testing.assert_allclose(result._final.particles.log_prior, terms[result.particles], 1e-4)
