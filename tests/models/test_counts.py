"""Poisson and binomial masses that do not cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from smcjax import ssm
from smcjax._models import forms
from tests.support import KEY

log_prob = jax.jit(forms.log_prob)


@given(st.floats(-8, 7), st.floats(-6, 6), st.sampled_from([1.0, 1.0, 1e-3, 40.0]))
def test_poisson(log_rate, score, factor):
    rate = float(np.float32(10**log_rate))
    count = float(np.float32(max(round(factor * rate + score * max(rate, 1) ** 0.5), 0)))
    wanted = stats.poisson.logpmf(count, rate)
    assert log_prob(dist.Poisson(rate), count) == pytest.approx(wanted, rel=3e-5, abs=3e-3)


@given(st.integers(0, 10**7), st.floats(-12, 12, width=32), st.floats(-5, 5))
def test_binomial(total, logit, score):
    chance = special.expit(logit)
    count = np.clip(
        round(total * chance + score * (total * chance * (1 - chance)) ** 0.5), 0, total
    )
    wanted = stats.binom.logpmf(count, total, chance)
    assert log_prob(dist.Binomial(total, logits=logit), count) == pytest.approx(wanted, abs=0.01)


@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_wrappers_edges_and_gradients_are_numpyros():
    y = np.array([[0, 3, 20], [1, 0, 21]])

    def laws(x):
        plain = dist.Poisson(x * jnp.array([0.1, 3, 20]))
        return [
            *(plain, plain.expand([2, 3]).to_event(1), plain.mask(y > 1), plain.mask(False)),
            *(plain.to_event(1).mask(np.array([True, False])), dist.Binomial(20, x / 3)),
        ]

    def both(method):
        return jax.jit(lambda: jax.jvp(lambda x: [method(z, y) for z in laws(x)], (1.1,), (1.0,)))()

    (own, slopes), (wanted, theirs) = both(forms.log_prob), both(lambda law, y: law.log_prob(y))
    for pair in zip([*own, *slopes], [*wanted, *theirs], strict=True):
        np.testing.assert_allclose(*pair, 1e-4, 1e-4)
    assert log_prob(dist.Poisson(jnp.zeros(2)), np.array([0, 1])).tolist() == [0, -np.inf]


def test_a_filter_of_large_counts():
    rng, states = np.random.default_rng(0), [0.0]
    for _ in range(50):
        states.append(0.8 * states[-1] + 6e-4 * rng.normal())
    y = rng.poisson(2e6 * np.exp(states[1:]))
    grid, width = np.linspace(-0.008, 0.008, 801, retstep=True)
    law, wanted = stats.norm.pdf(grid, 0, 1e-3) * width, 0.0
    for count in y:
        law = law * stats.poisson.pmf(count, 2e6 * np.exp(grid))
        wanted += np.log(law.sum())
        law = stats.norm.pdf(grid[:, None], 0.8 * grid, 6e-4) @ law / law.sum() * width
    model = ssm.Model(
        lambda: dist.Normal(0, 1e-3),
        lambda x, t: dist.Normal(0.8 * x, 6e-4),
        lambda x, t: dist.Poisson(2e6 * jnp.exp(x)),
    )
    found = ssm.particle_filter(KEY, model, y, 20_000).log_likelihood
    assert found == pytest.approx(wanted, abs=0.3)
