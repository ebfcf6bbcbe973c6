"""Runs with no tolerance to reach, and the comparison of simulators."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from benchmarks.problems import simulators
from smcjax import Status, abc
from tests.support import KEY

pytestmark = pytest.mark.heavy


def noisy(key, x, noise):
    return x + noise * jax.random.normal(key, jnp.shape(x))


def located(noise=1.0, scale=1.0, observed=1.0, **options):
    prior = dist.Normal(jnp.zeros_like(observed), scale)
    return abc.Model(prior, noisy, observed, args=(noise,), **options)


def test_spending_the_budget_is_a_success_unless_a_tolerance_is_missed():
    result = abc.sample(KEY, located(), max_simulations=5000)
    assert result.trusted and 4700 < result.num_simulations <= 5000
    with pytest.warns(smcjax.SamplingWarning, match="ran out"):
        short = abc.sample(KEY, located(), 1e-4, max_simulations=5000)
    assert short.status == Status.BUDGET_SPENT and short.epsilon == result.epsilon


@pytest.mark.parametrize(
    "sample",
    [
        abc.sample,
        pytest.param(abc.population_monte_carlo, marks=pytest.mark.slow),
        pytest.param(lambda *x: abc.sample(*x, kernel=abc.one_hit()), marks=pytest.mark.slow),
        pytest.param(jax.jit(abc.sample), marks=pytest.mark.slow),
    ],
)
def test_with_no_budget_it_ends_once_the_posterior_has_settled(sample):
    result = sample(KEY, located(0.01))
    spread = result.mean(lambda x: (x - 1) ** 2) ** 0.5
    assert result.trusted and result.num_simulations < 2e6
    assert spread == pytest.approx(0.01, rel=0.12)


def test_it_goes_on_while_a_ring_grows_thinner():
    """No mean and no spread of a coordinate shows that."""

    def radius(key, x):
        return jnp.linalg.norm(x) + 1e-5 * jax.random.normal(key)

    result = abc.sample(KEY, abc.Model(dist.Normal(jnp.zeros(2)), radius, 1.0), num_particles=500)
    assert result.trusted and result.epsilon < 0.003


def test_many_summaries_are_adjusted_unless_a_tolerance_is_asked_for():
    model = located(observed=np.ones(8))
    plain, asked = (abc.sample(KEY, model, x, max_simulations=20_000) for x in (None, 2.5))
    assert plain.adjusted and not asked.adjusted and "adjusted" in repr(plain)
    assert np.mean(plain.mean()) == pytest.approx(0.5, abs=0.06) and np.mean(asked.mean()) < 0.4


def test_the_choice_between_poisson_and_geometric_counts():
    models, exact = simulators.count_models(np.array([0, 1, 2, 1, 0, 1, 3, 1, 2, 1]))
    table = abc.compare(KEY, models, max_simulations=500_000)
    loser = table["geometric"]
    assert list(table) == ["poisson", "geometric"] and table.num_simulations <= 500_000
    assert abs(loser["log_bayes_factor"] + exact) < 3 * loser["log_bayes_factor_se"] < 1
    assert table.epsilon == 0 and np.all(table.results["geometric"].scales == table.scales)


def test_a_model_that_hardly_reaches_the_data_is_named():
    models = {"near": located(0.3, 0.3, 3.0), "wide": located(1.0, 3.0, 3.0)}
    with pytest.warns(smcjax.SamplingWarning, match="near: Few of its simulations"):
        table = abc.compare(KEY, models, max_simulations=10_000)
    assert table["near"]["probability"] < 0.05


def test_models_that_measure_differently_are_refused():
    pair = np.ones(2)
    for other, words in [
        (located(observed=2 * pair), "different observed summaries"),
        (located(observed=pair, distance=lambda x, y: abs(x - y).max()), "different distances"),
        (located(observed=pair, scales=2.0), "different scales"),
    ]:
        with pytest.raises(ValueError, match=words):
            abc.compare(KEY, {"a": located(observed=pair, scales=1.0), "b": other})
    with pytest.raises(ValueError, match="too few for 2 models"):
        abc.compare(KEY, {"a": located(), "b": located(2.0)}, max_simulations=100)
