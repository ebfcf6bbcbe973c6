import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from benchmarks.problems import synthetic
from smcjax import densities, kernels
from smcjax.estimators import Refinement, pareto_k, verdict
from tests.support import KEY, assert_evidence, assert_unbiased, gaussian_copies, normal_terms

GAUSSIAN_PROPOSALS = kernels.mixture(
    kernels.random_walk(), kernels.independent(densities.gaussian())
)


@pytest.mark.parametrize("shape", [-0.3, 0.3, 1.0])
def test_pareto_k_finds_the_tail_shape(shape):
    weights = stats.genpareto(shape).rvs((50, 10_000), random_state=0)
    estimates = jax.jit(jax.vmap(lambda w: pareto_k(jnp.log(w) + 1000, 1000)))(weights)
    assert_unbiased(estimates, shape)


@pytest.mark.parametrize(
    ("refinement", "replaces", "contradicts"),
    [
        (Refinement(0.1, 0.01, 0.3, 0.2, 1), True, False),
        (Refinement(0.1, 0.01, 0.9, 0.9, 1), True, False),  # the chains make up for the tails
        (Refinement(0.1, 0.01, 0.9, 0.2, 1), False, False),
        (Refinement(-9.0, 0.01, 0.9, 0.2, 1), False, False),
        (Refinement(-9.0, 0.01, 0.3, 0.9, 1), False, True),
        (Refinement(0.1, 0.5, 0.3, 0.9, 1), False, False),
        (Refinement(np.nan, 0.01, 0.3, 0.9, 1), False, False),
    ],
)
def test_the_verdict(refinement, replaces, contradicts):
    assert verdict(refinement, 0.0, 0.1) == (replaces, contradicts)


def test_the_result_keeps_both_estimates_and_says_which_it_reports():
    model, log_evidence = gaussian_copies(3, scale=0.3)
    refined, plain = (
        smcjax.sample(KEY, model, 5000, kernel=kernels.random_walk(), refine=refine)
        for refine in (True, False)
    )
    assert refined.refined and "(refined)" in repr(refined)
    assert refined.log_evidence == refined.refinement.log_evidence
    assert_evidence(refined, log_evidence, max_se=plain.log_evidence_se / 10)
    assert not plain.refined and plain.refinement is None
    assert plain.log_evidence == pytest.approx(float(refined.smc_log_evidence), abs=1e-5)
    assert refined.num_evaluations == plain.num_evaluations + refined.refinement.num_evaluations


@pytest.mark.slow
def test_a_density_that_misses_the_tails_does_not_give_a_low_estimate():
    """A Gaussian misses the ends of a banana, so importance sampling alone comes out low."""
    problem = synthetic.banana()
    sampler = smcjax.Sampler(problem.model, 7500, kernel=GAUSSIAN_PROPOSALS)
    runs = jax.lax.map(sampler.run, jax.random.split(KEY, 40))
    assert np.median(runs.refinement.pareto_k) > 0.5  # the weights have no variance
    assert (
        np.mean(np.abs(runs.log_evidence - problem.log_evidence) < 2 * runs.log_evidence_se) > 0.8
    )


@pytest.mark.slow
def test_a_hopeless_density_falls_back_to_plain_smc():
    model = smcjax.Model(dist.Normal(jnp.zeros(30)), lambda x: normal_terms(jnp.abs(x), 1.0, 0.1))
    result = jax.jit(smcjax.Sampler(model, 2500, start="prior").run)(KEY)  # 2^30 modes
    assert result.refinement.pareto_k > 0.7 and not result.refined
    assert result.log_evidence == result.smc_log_evidence
    assert result.log_evidence_se == result.smc_log_evidence_se


@pytest.mark.slow
def test_a_prior_that_is_not_normalised_is_caught():
    model = smcjax.Model(
        smcjax.Prior(jax.random.normal, lambda x: -(x**2) / 2), normal_terms, (1.0,)
    )
    with pytest.warns(smcjax.SamplingWarning, match="disagree.*normalised"):
        result = smcjax.sample(KEY, model, 5000, kernel=GAUSSIAN_PROPOSALS)
    assert not result.refined
    assert_evidence(result, -1.5155)
