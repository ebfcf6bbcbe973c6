"""Inputs on which an ABC sampler can be silently wrong, or never return."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax import Flag, SamplingError, SamplingWarning, Status, abc
from tests.support import KEY, assert_evidence, assert_mean, assert_unbiased

SIZE = 4000


BY_KERNEL = functools.partial(abc.sample, kernel=abc.one_hit())


@pytest.fixture(
    params=[
        abc.sample,
        pytest.param(BY_KERNEL, marks=pytest.mark.slow, id="one_hit"),
        pytest.param(abc.population_monte_carlo, marks=pytest.mark.slow),
    ]
)
def sample(request):
    return functools.partial(request.param, KEY, num_particles=SIZE)


def coin(observed=3.0, blur=0.0, nan_below=0.0, unit=1.0):
    """Heads in ten tosses. Every argument is data, so all variants share one compiled sampler."""
    return abc.Model(dist.Uniform(), _toss, observed, args=(blur, nan_below, unit))


def _toss(key, chance, blur, nan_below, unit):
    uniforms = jax.random.uniform(key, (11,))
    heads = jnp.sum(uniforms[1:] < chance) + blur * (uniforms[0] - 0.5)
    return jnp.where(chance < nan_below, jnp.nan, unit * heads)


def test_ties_at_a_tolerance_of_zero(sample):
    result = sample(coin())
    assert result.trusted and result.epsilon == 0 and result.scales is None
    assert_mean(result, 4 / 12)
    assert_mean(result, stats.beta(4, 8).cdf(0.15), lambda x: x < 0.15)
    assert_evidence(result, -np.log(11))
    assert result.num_simulations_needed <= result.num_simulations
    assert result.num_simulations < 3 * result.num_simulations_needed


def test_a_tolerance_that_nothing_meets(sample):
    with pytest.warns(SamplingWarning, match=r"stalled.*at tolerance 0\.5\..*distance 0\.5"):
        result = sample(coin(3.5))
    assert result.status == Status.STALLED and not result.ok and result.epsilon == 0.5
    assert_mean(result, 0.375)
    assert_evidence(result, np.log(2 / 11))


@pytest.mark.filterwarnings("ignore:Progress stalled")
@pytest.mark.parametrize(
    ("observed", "epsilon", "heads"), [(0.3, 0.1, [2, 3, 4]), (0.35, 0.0, [3, 4]), (0.9, 0.0, [9])]
)
def test_rounding_splits_no_tie(sample, observed, epsilon, heads):
    result = sample(coin(observed, unit=0.1), epsilon)
    assert_mean(result, (np.mean(heads) + 1) / 12)
    assert_evidence(result, np.log(len(heads) / 11))
    np.testing.assert_allclose(result.distances.max(), result.epsilon, atol=1e-6)


def test_large_counts_differ_and_a_summary_hides_no_failure():
    def simulate(key, x):
        return {"count": 20_000_000 + (x > 0.75), "trace": jnp.sqrt(x - 0.25)}

    def summary(data):
        return [data["count"], data["trace"] > 1]

    model = abc.Model(dist.Uniform(), simulate, simulate(KEY, 0.5), summary, scales=2.0)
    with pytest.warns(SamplingWarning, match="simulations failed with NaN"):
        result = abc.rejection(KEY, model, 0.4)
    assert 0.25 <= result.particles.min() < result.particles.max() <= 0.75
    np.testing.assert_array_equal(result.scales, [2, 2])


@pytest.mark.slow
def test_adaptive_tolerances_do_not_inflate_the_evidence():
    model = abc.Model(dist.Normal(), lambda key, x: jax.random.uniform(key), 0.0)
    move = smcjax.moves.resample_move(10)
    runs = jax.lax.map(
        lambda key: abc.sample(key, model, 2**-7, 50, move=move), jax.random.split(KEY, 1000)
    )
    assert_unbiased(2**7 * np.exp(runs.log_evidence), 1)


@pytest.mark.parametrize("budget", [SIZE, 10**5, 3 * 10**6])
def test_the_budget_holds_inside_a_stage(sample, budget):
    with pytest.warns(SamplingWarning, match="max_simulations, ran out"):
        result = sample(coin(blur=1.0), 5.5e-12, max_simulations=budget)
    assert result.status == Status.BUDGET_SPENT
    assert budget - SIZE <= result.num_simulations <= budget
    reuses = sample.func is abc.sample and "kernel" not in sample.keywords
    if budget == SIZE and not reuses:
        assert result.num_stages == 0 and result.epsilon == np.inf
        assert_mean(result, 0.5)
    else:
        assert result.epsilon == result.history.temperature[result.num_stages - 1]
        lengths = np.clip(result.epsilon + 0.5 - np.abs(np.arange(11) - 3), 0, 1)
        lengths = np.minimum(lengths, 2 * result.epsilon)
        assert_mean(result, np.average(np.arange(1, 12) / 12, weights=lengths))
        assert_evidence(result, np.log(lengths.sum() / 11))


@pytest.mark.slow
def test_rejection_that_cannot_finish_returns_the_prior():
    with pytest.warns(SamplingWarning, match="max_simulations, ran out"):
        result = abc.rejection(KEY, coin(3.25), 0.1, max_simulations=10**5)
    assert result.num_simulations <= 10**5 and result.epsilon == np.inf
    assert_mean(result, 0.5)


def test_failed_simulations_are_misses_and_reported(sample):
    with pytest.warns(SamplingWarning, match="simulations failed with NaN"):
        result = sample(coin(nan_below=0.3))
    assert result.ok and result.flags == Flag.NAN_LIKELIHOOD and result.num_nans > 0.25 * SIZE
    assert result.particles.min() >= 0.3
    assert_mean(result, stats.beta(4, 8).expect(lb=0.3, conditional=True))
    assert_evidence(result, np.log(stats.beta(4, 8).sf(0.3) / 11))


def test_a_simulator_that_always_fails(sample):
    with pytest.raises(SamplingError, match="Every simulation from the prior failed"):
        sample(coin(nan_below=2.0))


@pytest.mark.slow
def test_a_negative_distance(sample):
    with pytest.raises(SamplingError, match="distance returned a negative number"):
        sample(abc.Model(dist.Normal(), lambda key, x: x, 0.0, distance=lambda a, b: a - b))


def forty(width):
    def simulate(key, x, width):
        return jnp.mean(x / width) + 0.05 * jax.random.normal(key)

    return abc.Model(dist.Uniform(jnp.zeros(40), width), simulate, 0.55, args=(width,))


@pytest.mark.slow
def test_population_monte_carlo_says_that_forty_parameters_are_too_many_at_any_scale():
    with pytest.warns(SamplingWarning, match="smcjax.abc.sample in place of population"):
        unit, huge = (abc.population_monte_carlo(KEY, forty(w), 0.02, SIZE) for w in (1.0, 1e10))
    assert not huge.trusted
    # The second stage's weights collapse, and a fit to the few survivors amplifies any rounding.
    for name in ("log_evidence", "ess"):
        np.testing.assert_allclose(*(getattr(x.history, name)[:2] for x in (huge, unit)), rtol=0.01)


@pytest.mark.slow
def test_forty_huge_parameters_are_the_rescaled_problem():
    unit, huge = (abc.sample(KEY, forty(width), 0.02, SIZE) for width in (1.0, 1e10))
    spread = np.hypot(0.05, 480**-0.5)
    data = stats.truncnorm(0.03 / spread, 0.07 / spread, scale=spread)
    for result, width in ((unit, 1.0), (huge, 1e10)):
        assert_mean(result, 0.5 + data.mean() / 480 / spread**2, lambda x, w=width: x.mean() / w)
        assert_evidence(result, np.log(np.diff(stats.norm.cdf([0.03, 0.07], 0, spread))[0]), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [
        abc.sample,
        BY_KERNEL,
        functools.partial(abc.sample, kernel=abc.r_hit()),
        functools.partial(abc.sample, kernel=abc.r_hit(multiple_proposals=True)),
        functools.partial(abc.sample, move=smcjax.moves.waste_free(10)),
        abc.population_monte_carlo,
    ],
)
def test_no_simulation_shares_its_noise(sampler):
    seen = []

    def simulate(key, x):
        noise = jax.random.uniform(key, (3,))  # one alone would repeat by chance
        jax.debug.callback(lambda x, noise: seen.append([x, *np.asarray(noise)]), x, noise)
        return noise[0]

    result = sampler(KEY, abc.Model(dist.Uniform(), simulate, 0.0), 0.2, 200, chunk_size=20)
    points, noise, *_ = table = np.array(seen).T
    assert np.unique(table[1:], axis=1).shape[1] == noise.size == result.num_simulations
    lagged = [(noise[lag:], noise[:-lag]) for lag in (1, 20, 200)]
    for first, second in [(points, noise), *lagged]:
        assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(first.size)


def test_the_default_distance_scales_by_the_spread_under_the_prior():
    def simulate(key, x):
        noisy = x + jax.random.normal(key, (2,))
        return {"large": 1e6 * noisy[0], "small": [1e-6 * noisy[1], 7.0]}

    observed = {"large": 1e6, "small": [-1e-6, 7.0]}
    result = abc.rejection(KEY, abc.Model(dist.Normal(jnp.zeros(2)), simulate, observed), 0.1)
    np.testing.assert_allclose(result.scales, [2**0.5 * 1e6, 2**0.5 * 1e-6, 1], rtol=0.12)
    assert_mean(result, np.array([0.5, -0.5]), max_se=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": -0.1}, "cannot be negative"),
        ({"epsilon": [1.0, np.nan]}, "cannot be negative or NaN"),
        ({"epsilon": [2.0, 1.0, 1.5]}, "rises from 1 to 1.5"),
        ({"epsilon": []}, "number or a sequence"),
        ({"max_simulations": 10}, "does not cover the first population"),
        ({"kernel": smcjax.kernels.hmc()}, "smcjax.abc.one_hit()"),
        ({"move": smcjax.moves.unadjusted_hmc()}, "needs a likelihood"),
        ({"kernel": abc.simple(abc.random_walk([1.0, 2.0]))}, "match the parameters"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        abc.sample(KEY, coin(), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: coin(np.zeros(3)), "data has shape (), but the observed has (3,)"),
        (lambda: coin(np.nan), "not finite"),
        (lambda: coin("three"), "observed must hold only numbers"),
        (
            lambda: abc.Model(dist.Normal(), lambda key, x: jnp.ones(4) * x, np.ones(3), jnp.diff),
            "summary has shape (3,), but the observed has (2,)",
        ),
        (
            lambda: abc.Model(
                dist.ImproperUniform(dist.constraints.real, (), ()), lambda key, x: x, 0.0
            ),
            "improper",
        ),
        (lambda: abc.r_hit(r=1), "at least 2"),
        (lambda: abc.random_walk(0.0), "positive"),
        (lambda: abc.rejection(KEY, coin(), [1.0, 0.5]), "one tolerance"),
        (lambda: smcjax.sample(KEY, coin()), "smcjax.abc.sample"),
    ],
)
def test_bad_models_and_kernels(make, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        make()
