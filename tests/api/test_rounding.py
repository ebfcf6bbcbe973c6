"""Runs that 32 bits would spoil, and which are made again or own up to it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcjax
from smcjax import Flag, SamplingError, SamplingWarning, Status
from smcjax._api import _attempts
from tests.support import (
    GAUSSIAN_LOG_EVIDENCE,
    KEY,
    WALK,
    assert_evidence,
    assert_mean,
    gaussian,
    normal_terms,
)

COUNTS = np.array([412310, 411502, 413077, 412655, 411890, 412948, 412120, 411333, 412801, 412477])
POSITIVE = np.array([2.1, 3.4, 1.2, 4.0, 2.8, 0.7, 3.1, 2.5, 1.9, 3.7, 2.2, 2.9])


def conjugate(counts, rate=5e-6):
    """log Z, and the posterior, of Poisson counts under a Gamma(2, rate)."""
    shape, later = 2 + counts.sum(), rate + counts.size
    log_z = 2 * np.log(rate) - shape * np.log(later) + special.gammaln(shape)
    return log_z - special.gammaln(counts + 1).sum(), stats.gamma(shape, scale=1 / later)


def counting(counts=COUNTS):
    return smcjax.Model(dist.Gamma(2.0, 5e-6), lambda x, y: dist.Poisson(x).log_prob(y), (counts,))


def counting_in_numpyro(counts):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 5e-6))
    with numpyro.plate("rows", len(counts)):
        numpyro.sample("y", dist.Poisson(rate), obs=counts)


def assert_posterior(result, log_z, law):
    assert result.trusted and not jax.enable_x64.value
    assert abs(float(result.log_evidence) - log_z) < 4 * result.log_evidence_se + 1e-4 < 0.25
    (row,) = result.summary().values()
    assert abs(row["mean"] - law.mean()) < 4 * row["mean_se"] + 0.02 * law.std()
    assert row["sd"] == pytest.approx(law.std(), rel=0.1)


@pytest.mark.parametrize("options", [{}, WALK], ids=["default", "named"])
def test_terms_that_cancel(options):
    result = smcjax.sample(KEY, counting(), **options)
    assert_posterior(result, *conjugate(COUNTS))
    assert all(
        isinstance(x, jax.Array) and x.itemsize < 8 for x in (result.weights, result.particles)
    )


def test_without_the_measure_they_are_trusted_and_wrong(monkeypatch):
    monkeypatch.setattr(_attempts.rounding, "gaps", lambda *_: np.zeros(1))
    result = smcjax.sample(KEY, counting(), **WALK)
    assert abs(result.log_evidence - conjugate(COUNTS)[0]) > 0.1


def test_data_that_jax_has_already_narrowed():
    counts = jnp.array(COUNTS)

    def log_likelihood(x):
        return jax.scipy.stats.poisson.logpmf(counts, x)

    def by_hand(x):
        return counts * jnp.log(x) - x - jax.scipy.special.gammaln(counts + 1)

    for function in (log_likelihood, by_hand):
        model = smcjax.Model(dist.Gamma(2.0, 5e-6), function)
        assert_posterior(smcjax.sample(KEY, model), *conjugate(COUNTS))


@pytest.mark.parametrize(
    "mean", [*(pytest.param(x, marks=pytest.mark.slow) for x in (1e4, 1e5)), 1e8]
)
@pytest.mark.heavy
def test_rounding_that_adds_up_over_rows(mean):
    counts = np.random.default_rng(0).poisson(mean, 1000)
    result = smcjax.sample(KEY, smcjax.from_numpyro(counting_in_numpyro, counts))
    assert_posterior(result, *conjugate(counts))


@pytest.mark.slow
def test_a_million_rows():
    y = np.random.default_rng(0).normal(0.3, 0.242, 10**6)
    model = smcjax.Model(dist.Normal(), lambda x: dist.Normal(x, 0.242).log_prob(y))
    variance = 1 / (1 + y.size / 0.242**2)
    law = stats.norm(variance * y.sum() / 0.242**2, variance**0.5)
    at = law.mean()
    log_z = stats.norm.logpdf(at) + stats.norm.logpdf(y, at, 0.242).sum() - law.logpdf(at)
    result = smcjax.sample(KEY, model, 2000, kernel=smcjax.kernels.random_walk(), start="laplace")
    assert_posterior(result, log_z, law)


def test_under_jit_numpyros_counts_are_right_and_others_are_flagged():
    def run(model):
        return jax.jit(lambda own: smcjax.sample(KEY, own, **WALK))(model)

    assert_posterior(run(smcjax.from_numpyro(counting_in_numpyro, COUNTS)), *conjugate(COUNTS))
    assert run(counting()).flags & Flag.LOST_PRECISION


def test_fixed_random_numbers_rule_out_64_bits():
    def log_likelihood(x):
        return dist.Poisson(x + jax.random.normal(KEY)).log_prob(COUNTS)

    with pytest.warns(SamplingWarning, match="Lost precision"):
        smcjax.sample(KEY, smcjax.Model(dist.Gamma(2.0, 5e-6), log_likelihood), **WALK)


def test_a_value_that_changed_since_the_model_was_built_is_not_read():
    settings = {"y": 1.0}
    model = smcjax.Model(dist.Normal(), lambda x: normal_terms(x, settings["y"]))
    settings["y"] = 3.0
    assert_evidence(smcjax.sample(KEY, model), GAUSSIAN_LOG_EVIDENCE)


def test_an_evidence_keeps_the_digits_that_it_needs(tmp_path):
    runs = [smcjax.sample(key, gaussian(offset=-1e8), 2048) for key in jax.random.split(KEY)]
    smcjax.save(tmp_path / "run.zip", runs[0])
    for result in (smcjax.load(tmp_path / "run.zip"), smcjax.pool(runs)):
        assert result.log_evidence + 1e8 == pytest.approx(GAUSSIAN_LOG_EVIDENCE, abs=0.01)
        assert result.mean() == pytest.approx(0.5, abs=0.08)


def test_particles_keep_the_digits_that_they_need(tmp_path):
    prior = {"t": dist.Uniform(58999.0, 59001.0), "other": dist.Normal()}
    model = smcjax.Model(prior, lambda x: normal_terms(x["t"] - 59000, 0.1, 5e-4))
    runs = [smcjax.sample(key, model, 2048) for key in jax.random.split(KEY)]
    smcjax.save(tmp_path / "run.zip", runs[0])
    for result in (smcjax.load(tmp_path / "run.zip"), smcjax.pool(runs)):
        assert result.log_evidence == pytest.approx(-np.log(2), abs=0.01)
        assert isinstance(result.particles["other"], jax.Array)
        assert abs(result.mean()["t"] - 59000.1) < 6e-5 and 0 < result.mean_se()["t"] < 6e-5
        assert result.mean(lambda x: (x["t"] - 59000.1) ** 2) == pytest.approx(25e-8, rel=0.2)
        assert result.resample(KEY, 2000)["t"].std() == pytest.approx(5e-4, rel=0.1)
    assert runs[0].to_arviz(model=model).posterior["t"].std() == pytest.approx(5e-4, rel=0.1)


def test_a_run_in_64_bits_resumes_from_its_checkpoint(tmp_path):
    model, path = counting(), tmp_path / "run.zip"
    whole = smcjax.sample(KEY, model)
    with pytest.warns(SamplingWarning, match="ran out"):
        budget = whole.num_evaluations - whole.history.num_evaluations[whole.num_stages - 1] - 1
        smcjax.sample(KEY, model, checkpoint=path, max_evaluations=float(budget))
    resumed = smcjax.sample(KEY, model, checkpoint=path)
    assert resumed.log_evidence == whole.log_evidence
    assert resumed.num_evaluations < whole.num_evaluations  # no run in 32 bits came first


def test_a_large_constant_on_the_host():
    likelihood = smcjax.on_host(lambda x: stats.norm.logpdf(1, x) - 1e9, batched=True)
    result = smcjax.sample(KEY, smcjax.Model(stats.norm(), likelihood))
    assert_posterior(result, GAUSSIAN_LOG_EVIDENCE - 1e9, stats.norm(0.5, 0.5**0.5))


@pytest.mark.parametrize("options", [{}, WALK], ids=["default", "named"])
def test_a_density_that_overflows_far_from_the_posterior(options):
    def truncated(x):
        return dist.TruncatedNormal(x["mu"], x["s"], low=0).log_prob(POSITIVE)

    model = smcjax.Model({"mu": dist.Normal(0, 5), "s": dist.HalfNormal(2)}, truncated)
    result = smcjax.sample(KEY, model, **options)
    assert abs(result.log_evidence + 20.574) < 4 * result.log_evidence_se + 5e-4
    assert_mean(result, np.array([2.275, 1.310]), lambda x: jnp.stack([x["mu"], x["s"]]), 0.1)


def test_an_infinity_on_the_host_that_the_posterior_reaches_is_a_failure():
    def model(edge):
        function = smcjax.on_host(lambda x: np.where(x > edge, np.inf, -50 * x**2), batched=True)
        return smcjax.Model(stats.norm(), function)

    assert_evidence(smcjax.sample(KEY, model(2.0)), -np.log(101) / 2)
    with pytest.raises(SamplingError) as caught:
        smcjax.sample(KEY, model(0.3))
    assert caught.value.result.status == Status.INFINITE_LIKELIHOOD


@pytest.mark.slow
def test_a_likelihood_that_is_unbounded_and_never_infinite_is_not_trusted():
    model = smcjax.Model(dist.HalfNormal(), lambda s: dist.Normal(0, s).log_prob(np.zeros(5)))
    with pytest.warns(SamplingWarning, match="in 'x'.*unbounded"):
        smcjax.sample(KEY, model)
