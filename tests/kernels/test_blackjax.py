import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax.kernels import from_blackjax
from tests.support import KEY

ONES = np.ones(2)
METRIC = {"step_size": 0.4, "inverse_mass_matrix": ONES}
slow = pytest.mark.slow
# Two Gamma(2, 1) rates with Poisson counts of 0 and 5, so the posteriors are skewed and bounded.
COUNTS = np.array([0, 5])
MODEL = smcjax.Model(dist.Gamma(2 * ONES), lambda x: dist.Poisson(x).log_prob(COUNTS))


def variances(draws):
    return {"inverse_mass_matrix": draws.var(axis=0)}


def others():
    yield "hmc", METRIC | {"num_integration_steps": 3}
    yield "dynamic_hmc", METRIC
    yield "mala", {"step_size": 0.15}
    yield "barker", METRIC
    yield "ghmc", {"step_size": 0.4, "momentum_inverse_scale": ONES, "alpha": 0.5, "delta": 0.2}
    yield "adjusted_mclmc", {"step_size": 0.4, "num_integration_steps": 3}
    yield "rmh", {"proposal_generator": lambda key, x: x + 0.7 * jax.random.normal(key, (2,))}
    yield "slice_sampling", {}
    yield "mgrad_gaussian", {"covariance": np.eye(2), "mean": ONES, "step_size": 0.3}


@pytest.mark.parametrize(
    "name, parameters",
    [
        ("nuts", {"step_size": 0.7, "tune": variances, "max_num_doublings": 4}),
        ("elliptical_slice", {"mean": ONES / 2, "cov": 2 * ONES}),
        *(pytest.param(*x, marks=slow) for x in others()),
    ],
)
def test_they_give_the_exact_answer(name, parameters):
    kernel = from_blackjax(getattr(blackjax, name), **parameters)
    result = smcjax.sample(KEY, MODEL, 20_000, kernel=kernel, refine=False)
    exact = stats.nbinom.logpmf(COUNTS, 2, 0.5).sum()
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se < 0.2
    assert np.all(abs(result.mean() - (2 + COUNTS) / 2) < 4 * result.mean_se())
    assert 0.2 < result.history.acceptance[0] <= 1


def test_every_evaluation_is_counted(tmp_path):
    calls = []

    def log_likelihood(x):
        jax.debug.callback(lambda x: calls.append(1), x)
        return -jnp.sum(x**2)

    kernel = from_blackjax(blackjax.hmc, **METRIC, num_integration_steps=3)
    options = {"kernel": kernel, "refine": False, "move": smcjax.moves.resample_move(2)}
    model = smcjax.Model(dist.Normal(0 * ONES), log_likelihood)
    result = smcjax.sample(KEY, model, 100, **options)
    assert len(calls) == result.num_evaluations
    saved = smcjax.sample(KEY, model, 100, checkpoint=tmp_path / "run", **options)
    assert saved.log_evidence == result.log_evidence


def test_what_would_not_work_is_refused():
    for algorithm in (blackjax.mclmc, blackjax.sgld, blackjax.orbital_hmc):
        with pytest.raises(ValueError, match="would bias the run"):
            from_blackjax(algorithm, step_size=0.1)
    with pytest.raises(TypeError, match=r"such as blackjax\.nuts"):
        from_blackjax("nuts")
    with pytest.raises(
        TypeError, match=r"BlackJAX's kernel with \['step_size'\], on a vector of 2"
    ):
        smcjax.sample(KEY, MODEL, kernel=from_blackjax(blackjax.nuts, step_size=0.1))
