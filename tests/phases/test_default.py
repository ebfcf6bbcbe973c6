"""The default as a sampler like any other: its fields, its options, and where it runs."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.contrib.control_flow
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from benchmarks.problems import PROBLEMS
from smcjax import SamplingError, SamplingWarning, Status, phases
from tests.support import (
    GAUSSIAN_LOG_EVIDENCE,
    KEY,
    assert_evidence,
    assert_honest,
    assert_identical,
    assert_mean,
    assert_unbiased,
    evidence_ratios,
    gaussian,
    mesh_of,
    normal_terms,
)

pytestmark = pytest.mark.heavy
slow = pytest.mark.slow
SHARP = gaussian(scale=0.01)
SHARP_LOG_EVIDENCE = float(normal_terms(0.0, 1.0, np.hypot(1, 0.01)))


def test_every_field_keeps_its_meaning():
    result = smcjax.sample(KEY, SHARP)
    history = jax.tree.map(lambda x: np.asarray(x)[: result.num_stages], result.history)
    assert np.all(np.diff(history.temperature) >= 0) and history.temperature[-1] == 1
    assert np.all(history.log_evidence[history.temperature == 0] == 0)
    assert history.log_evidence[-1] == result.smc_log_evidence
    assert history.log_evidence_se[-1] == result.smc_log_evidence_se
    assert abs(result.smc_log_evidence - SHARP_LOG_EVIDENCE) < 4 * result.smc_log_evidence_se
    assert result.refined and result.log_evidence == result.refinement.log_evidence
    assert result.refinement.pareto_k < 0.7 and result.refinement.overlap > 0.9
    assert result.weights.size == 12_800 and result.weights.sum() == pytest.approx(1)
    assert_evidence(result, SHARP_LOG_EVIDENCE, max_se=0.002)


def test_target_se_is_reached():
    usual = smcjax.sample(KEY, SHARP)
    result = smcjax.sample(KEY, SHARP, target_se=float(usual.log_evidence_se) / 3)
    assert_evidence(result, SHARP_LOG_EVIDENCE, max_se=usual.log_evidence_se / 3)


def test_at_its_budget_a_run_returns_what_it_has_and_can_go_on(tmp_path):
    options = {"target_se": 5e-5, "checkpoint": tmp_path / "run.zip"}
    with pytest.warns(SamplingWarning, match="before the posterior had been weighed"):
        early = smcjax.sample(KEY, SHARP, max_evaluations=50_000, **options)
    assert early.status == Status.BUDGET_SPENT and np.isnan(early.log_evidence)
    with pytest.warns(SamplingWarning, match="target_se .* its last estimate"):
        short = smcjax.sample(KEY, SHARP, max_evaluations=300_000, **options)
    assert short.status == Status.BUDGET_SPENT and short.log_evidence_se > 5e-5
    assert_evidence(short, SHARP_LOG_EVIDENCE)
    assert_mean(short, 1 / 1.0001)
    resumed = smcjax.sample(KEY, SHARP, **options)
    assert resumed.trusted and resumed.log_evidence_se <= 5e-5
    assert_identical(resumed, smcjax.sample(KEY, SHARP, target_se=5e-5))
    with pytest.raises(ValueError, match="another configuration"):
        smcjax.sample(KEY, SHARP, start="prior", checkpoint=options["checkpoint"])


def test_a_target_that_32_bits_rule_out_is_reached_in_64():
    result = smcjax.sample(KEY, gaussian(offset=-1e4), target_se=1e-3)
    assert abs(result.log_evidence + 1e4 + 1.5155) < 4 * result.log_evidence_se <= 4e-3


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"target_se": 0.0}, ValueError, "target_se"),
        ({"target_se": 0.1, "refine": False}, ValueError, "leave refine out"),
        ({"target_se": 0.1, "start": "prior"}, ValueError, "Leave start out"),
        ({"target_ess": 900, "num_particles": 1000}, ValueError, "too few to be worth"),
        ({"target_ess": 5, "num_particles": 99}, ValueError, "too small"),
        ({"phases": [phases.fit], "num_particles": 1000}, TypeError, "at most one each"),
        ({"phases": [phases.fit(), phases.fit()]}, TypeError, "at most one each"),
        ({"phases": [phases.fit()], "kernel": smcjax.kernels.hmc()}, ValueError, "kernel out"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        smcjax.Sampler(SHARP, **options)


@slow
def test_target_ess_is_reached():
    result = smcjax.sample(KEY, PROBLEMS["funnel_10"]().model, target_ess=30_000)
    assert all((row["sd"] / row["mean_se"]) ** 2 > 30_000 for row in result.summary().values())


@slow
def test_sonar_to_a_precision():
    problem = PROBLEMS["sonar"]()
    result = smcjax.sample(KEY, problem.model, target_se=0.003)
    assert result.log_evidence_se <= 0.003
    error = np.hypot(result.log_evidence_se, problem.reference_se)
    assert abs(result.log_evidence - problem.log_evidence) < 4 * error


@slow
def test_out_of_stages():
    with pytest.raises(SamplingError, match="before the posterior had been weighed"):
        smcjax.sample(KEY, SHARP, max_stages=2)
    with pytest.warns(SamplingWarning, match="its last estimate"):
        result = smcjax.sample(KEY, SHARP, max_stages=10, target_se=1e-5)
    assert_evidence(result, SHARP_LOG_EVIDENCE)


@slow
def test_steps_under_jit_and_vmap_with_honest_errors():
    sampler = smcjax.Sampler(PROBLEMS["skewed_10"]().model, 2500)

    def run(key):
        state = jax.lax.while_loop(lambda s: ~sampler.done(s), sampler.step, sampler.init(key))
        return sampler.result(state)

    runs = jax.jit(jax.vmap(run))(jax.random.split(KEY, 50))
    truth = PROBLEMS["skewed_10"]()
    assert runs.trusted.all()
    assert_unbiased(runs.log_evidence, truth.log_evidence)
    assert_honest(runs.smc_log_evidence, runs.smc_log_evidence_se, truth.log_evidence)
    assert_honest(runs.mean(), runs.mean_se(), np.array(list(truth.means.values())))


@slow
@pytest.mark.parametrize("name", ["funnel_10", "modes_2", "no_gradient_5"])
def test_on_a_mesh(name):
    problem = PROBLEMS[name]()
    result = smcjax.sample(KEY, problem.model, mesh=mesh_of(4))
    assert len(result.weights.sharding.device_set) == 4
    assert_evidence(result, problem.log_evidence)
    assert problem.worst_mean_error(result) < 0.1


@slow
def test_every_call_of_a_host_function_is_counted():
    calls = []

    def log_likelihood(x):
        calls.append(len(x))
        return -0.5 * (x - 1) ** 2 - np.log(2 * np.pi) / 2

    model = smcjax.Model(dist.Normal(), smcjax.on_host(log_likelihood, batched=True))
    result = smcjax.sample(KEY, model, 1000)
    assert result.num_evaluations == sum(calls)
    assert_evidence(result, GAUSSIAN_LOG_EVIDENCE)


@slow
@pytest.mark.parametrize("name", ["funnel_10", "modes_2"])
def test_it_is_the_pilot_of_unbiased_runs(name):
    problem = PROBLEMS[name]()
    sampler = smcjax.Sampler(problem.model, 2500)
    frozen = sampler.frozen(sampler.run(KEY), 100, num_stages=4)
    runs = jax.vmap(frozen.run)(jax.random.split(KEY, 1000))
    assert np.all(runs.num_stages == 4) and runs.log_evidence.std() < 0.5
    assert_unbiased(evidence_ratios(runs, problem.log_evidence), 1)


@slow
def test_data_tempering_goes_on_from_it():
    def measured(y):
        centre = numpyro.sample("centre", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(centre), obs=y)

    y = jnp.array([0.0, 1.0, 2.0, 5.0])
    early = smcjax.sample(KEY, smcjax.from_numpyro(measured, y[:2]))
    later = smcjax.sample(jax.random.key(1), smcjax.from_numpyro(measured, y), start=early)
    assert_evidence(later, -7 - np.log(4 * (2 * np.pi) ** 3) / 2)


@slow
def test_a_hierarchy_in_a_scan():
    def walk(y):
        def advance(last, datum):
            state = numpyro.sample("x", dist.Normal(last, scale))
            numpyro.sample("y", dist.Normal(state), obs=datum)
            return state, None

        scale = numpyro.sample("scale", dist.HalfNormal(1.0))
        numpyro.contrib.control_flow.scan(advance, jnp.zeros(()), y)

    y, scales = np.random.default_rng(0).normal(size=30), (np.arange(2000) + 0.5) / 500
    covariances = scales[:, None, None] ** 2 * np.minimum.outer(*[np.arange(1, 31)] * 2) + np.eye(
        30
    )
    terms = [stats.multivariate_normal(cov=x).logpdf(y) for x in covariances]
    terms += stats.halfnorm.logpdf(scales)
    result = smcjax.sample(KEY, smcjax.from_numpyro(walk, y))
    assert_evidence(result, float(jax.nn.logsumexp(terms, b=1 / 500)), max_se=0.02)


@slow
def test_more_dimensions_than_a_dense_fit_takes():
    model = smcjax.Model(dist.Normal(jnp.zeros(1100)), normal_terms, (1.0,))
    assert_evidence(smcjax.sample(KEY, model), 1100 * GAUSSIAN_LOG_EVIDENCE)
