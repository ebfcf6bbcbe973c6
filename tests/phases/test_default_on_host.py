"""The default for likelihoods on the host: few calls, honest errors, and chains if need be."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcjax
from benchmarks.gauntlet.running import problem, verdict
from benchmarks.problems.black_boxes import BLACK_BOXES, FURTHER
from smcjax import Flag, SamplingError, SamplingWarning, Status
from smcjax._core import Particles
from smcjax.phases import _costly
from smcjax.phases._importance_sample import ImportanceSample, Weights
from tests.support import KEY, assert_evidence, assert_honest, assert_identical, assert_mean

# Proposals know nothing of this prior's bound.
PRIOR = smcjax.Prior(jax.random.exponential, lambda x: jax.numpy.where(x > 0, -x, -jax.numpy.inf))


class Counts:
    """A Poisson count. A test sets what it does, so that all share one compiled sampler."""

    def __call__(self, rates):
        assert rates.min() > 0
        self.calls += rates.size
        return self.changed(rates, stats.poisson.logpmf(self.count, self.exposure * rates))

    def model(self, count=2, exposure=50.0, changed=lambda rates, values: values):
        self.count, self.exposure, self.changed, self.calls = count, exposure, changed, 0
        return smcjax.Model(PRIOR, smcjax.on_host(self, batched=True))

    @property
    def posterior(self):
        return stats.gamma(self.count + 1, scale=1 / (self.exposure + 1))

    @property
    def log_evidence(self):
        return self.count * np.log(self.exposure) - (self.count + 1) * np.log1p(self.exposure)


COUNTS = Counts()


def test_only_what_the_prior_allows_is_called_and_counted():
    result = smcjax.sample(KEY, COUNTS.model())
    assert result.trusted and result.num_evaluations == COUNTS.calls < 8000
    assert result.num_evaluations < 2 * 550 * result.num_stages + 512  # the batches and the search
    assert_evidence(result, COUNTS.log_evidence, max_se=0.0201)
    assert_mean(result, COUNTS.posterior.mean(), max_se=0.002)


@pytest.mark.parametrize(("reach", "is_covered"), [(1.0, True), (0.9, False)])
def test_an_edge_that_the_proposals_fall_short_of_is_seen(reach, is_covered):
    """The draws are even up to the reach, and fifty times as sparse beyond it."""
    sparse = np.linspace(reach, 1, round(80 * (1 - reach)))
    shares = np.append(np.linspace(0, reach, 4000 - sparse.size), sparse)
    shares = np.random.default_rng(0).permutation(shares).reshape(2, 1, -1)
    weights = np.where(shares[:, 0] > reach, 50.0, 1.0)
    zeros = np.zeros_like(weights)
    points = Particles(np.hstack([np.sin(1e4 * shares), shares]), zeros, zeros)
    sample, weights = ImportanceSample(points, zeros, *[None] * 5), weights / weights.sum()
    now = Weights(jax.numpy.asarray(weights), 0.0, sample.ess(weights))
    assert _costly._covers_edges(sample, now) == is_covered


def test_a_precision_is_reached_or_its_lack_is_reported():
    result = smcjax.sample(KEY, COUNTS.model(), target_se=0.004, target_ess=4000)
    assert_evidence(result, COUNTS.log_evidence, max_se=0.00401)
    assert result.mean_se() < COUNTS.posterior.std() / 4000**0.5
    with pytest.warns(SamplingWarning, match="budget"):
        short = smcjax.sample(KEY, COUNTS.model(), target_se=0.004, max_evaluations=4000)
    assert short.status == Status.BUDGET_SPENT and 4000 <= COUNTS.calls < 4000 + 2 * 550
    assert_evidence(short, COUNTS.log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, "NaN or -inf"), (-np.inf, "zero likelihood"), (np.inf, r"\+inf")],
)
def test_a_likelihood_that_is_nowhere_finite(value, message):
    with pytest.raises(SamplingError, match=message):
        smcjax.sample(KEY, COUNTS.model(changed=lambda rates, values: 0 * values + value))


def test_nans_are_flagged_only_where_the_posterior_is():
    far = smcjax.sample(KEY, COUNTS.model(changed=lambda x, y: np.where(x > 2, np.nan, y)))
    assert far.trusted and far.num_nans > 0
    with pytest.warns(SamplingWarning, match="NaN at"):
        near = smcjax.sample(KEY, COUNTS.model(changed=lambda x, y: np.where(x > 0.06, np.nan, y)))
    assert_evidence(near, COUNTS.log_evidence + COUNTS.posterior.logcdf(0.06))


def test_a_plateau_is_flagged_and_a_small_support_is_found():
    with pytest.warns(SamplingWarning, match="at every particle"):
        flat = smcjax.sample(KEY, COUNTS.model(changed=lambda x, y: 0 * y - 1e4))
    assert flat.flags == Flag.FLAT_LIKELIHOOD
    rare = smcjax.sample(KEY, COUNTS.model(changed=lambda x, y: np.where(x > 6, 0.0, -np.inf)))
    assert rare.trusted
    assert_evidence(rare, -6)


def test_a_resumed_run_is_the_unbroken_one(tmp_path):
    file, whole = tmp_path / "run.zip", smcjax.sample(KEY, COUNTS.model(200, 1e4))
    with pytest.warns(SamplingWarning, match="ran out"):
        smcjax.sample(KEY, COUNTS.model(200, 1e4), checkpoint=file, max_evaluations=2000)
    assert_identical(smcjax.sample(KEY, COUNTS.model(200, 1e4), checkpoint=file), whole)


@pytest.mark.slow
@pytest.mark.heavy
def test_errors_are_honest():
    runs = [smcjax.sample(key, COUNTS.model(200, 1e4)) for key in jax.random.split(KEY, 40)]
    means, errors, logs, log_errors = np.array(
        [[x.mean(), x.mean_se(), x.log_evidence, x.log_evidence_se] for x in runs]
    ).T
    assert_honest(means, errors, COUNTS.posterior.mean())
    assert np.mean(abs(logs - COUNTS.log_evidence) < 2 * log_errors) > 0.88


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("log_gamma", 55_200),  # half as many again as nautilus makes
        ("shells", 44_300),
        ("egg_box", 40_000),
        ("rosenbrock", 300_000),
        ("spike", 100_000),
        ("needle", 200_000),
    ],
)
def test_problems_of_nested_samplers(name, most):
    box = (BLACK_BOXES | FURTHER)[name]
    result = smcjax.sample(KEY, box.model())
    assert result.trusted and result.num_evaluations < most
    assert_evidence(result, box.log_evidence, max_se=0.0201)


@pytest.mark.heavy
@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 2, 3))])
def test_a_narrow_mode_that_tempering_loses(seed):
    own = problem(
        "mixture", 1, 63
    )  # a fifth of the mass, in a hundredth of the widest mode's volume
    result = smcjax.sample(jax.random.key(seed), own.model())
    assert verdict(result, own.truth)["verdict"] == "right"


@pytest.mark.slow
def test_chains_take_over_when_independent_draws_stop_paying(monkeypatch):
    monkeypatch.setattr(_costly, "_LEAST_EFFICIENCY", 10.0)
    function = smcjax.on_host(lambda x: stats.norm.logpdf(x, 1, 0.01).sum(axis=1), batched=True)
    model = smcjax.Model(dist.Normal(np.zeros(2)), function)
    for run in (smcjax.sample, jax.jit(smcjax.sample)):
        result = run(KEY, model)
        steps = result.history.num_steps[: result.num_stages]
        assert result.trusted and steps[0] == 0 < steps[-1]
        assert_evidence(result, 2 * stats.norm.logpdf(1, 0, np.hypot(1, 0.01)))


@pytest.mark.slow
def test_phases_across_their_bounds_in_64_bits(x64):
    prior = smcjax.prior_transform(lambda u: 2 * np.pi * u, 8, periodic=range(8))
    function = smcjax.on_host(lambda x: 30 * np.cos(x).sum(axis=1), batched=True)
    result = smcjax.sample(KEY, smcjax.Model(prior, function))
    assert result.trusted and result.num_evaluations < 25_000  # unmarked, it has 256 modes
    assert_evidence(result, 8 * (30 + np.log(special.i0e(30))))
    assert_mean(result, np.full(8, 0.5), lambda x: x < np.pi)
