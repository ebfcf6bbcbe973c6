import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax, softmax

import smcjax
from smcjax.paths._steps import ess_step
from tests.support import (
    KEY,
    PLAIN,
    WALK,
    assert_evidence,
    assert_mean,
    gaussian,
    gaussian_copies,
    normal_terms,
)

search = jax.jit(ess_step)
vectors = st.lists(st.floats(-1, 1, width=16), min_size=16, max_size=16).map(np.array)


@pytest.mark.parametrize("gap", [10, 1e6, 1e12, 1e30])
def test_the_step_is_accurate_however_small(gap):
    log_likelihood = np.where(np.arange(1000) < 250, 0.0, -gap)
    step = search(np.full(1000, -np.log(1000)), log_likelihood, 0.5, jnp.ones(()))
    assert gap * step == pytest.approx(1.866264, rel=5e-5)


@given(vectors, vectors, st.integers(-3, 25), st.floats(0.05, 0.99))
def test_the_step_keeps_the_fraction_or_reaches_the_limit(logits, values, exponent, fraction):
    log_likelihood = np.float32(values * 10.0**exponent)
    step = float(search(log_softmax(3 * logits), log_likelihood, fraction, jnp.array(0.5)))
    weights, increments = softmax(3 * logits), softmax(step * np.float64(log_likelihood))
    kept = (weights @ increments) ** 2 / (weights @ increments**2)
    assert 0 < step <= 0.5
    assert kept > fraction - 1e-4 if step == 0.5 else kept == pytest.approx(fraction, abs=1e-4)


@pytest.mark.parametrize("fraction", [0.5, 0.9])
def test_every_stage_but_the_last_keeps_the_fraction(fraction):
    model, log_evidence = gaussian_copies(3, scale=0.1)
    result = smcjax.sample(KEY, model, 10_000, path=smcjax.paths.tempering(fraction), **PLAIN)
    *earlier, last = result.history.ess[: result.num_stages] / 10_000
    assert len(earlier) > 3 and last > fraction
    np.testing.assert_allclose(earlier, fraction, rtol=1e-3)
    assert_evidence(result, log_evidence)


def test_a_schedule_is_followed_and_each_stage_has_its_evidence():
    schedule = np.array([0, 0.01, 0.1, 0.4, 1])
    path = smcjax.paths.tempering(schedule=schedule)
    result = smcjax.sample(KEY, gaussian(scale=0.2), 10_000, path=path, **PLAIN)
    assert result.num_stages == 4
    history, powers = jax.tree.map(lambda x: x[:4], result.history), schedule[1:]
    np.testing.assert_allclose(history.temperature, powers, rtol=1e-6)
    scales = 0.2 / np.sqrt(powers)
    constants = powers * normal_terms(0, 0, 0.2) - normal_terms(0, 0, scales)
    exact = constants + normal_terms(0, 1, np.hypot(1, scales))
    np.testing.assert_array_less(np.abs(history.log_evidence - exact), 4 * history.log_evidence_se)


def test_a_schedule_that_is_too_coarse_warns():
    path = smcjax.paths.tempering(schedule=[0, 0.25, 0.5, 0.75, 1])
    with pytest.warns(smcjax.SamplingWarning, match="A few particles carried"):
        smcjax.sample(KEY, gaussian(scale=1e-3), 10_000, path=path, **PLAIN)


@pytest.mark.parametrize("final", [0.25, 300.0])
def test_any_final_temperature(final):
    result = smcjax.sample(
        KEY, gaussian(), 10_000, path=smcjax.paths.tempering(final=final), **WALK
    )
    assert result.history.temperature[result.num_stages - 1] == final
    constant = final * normal_terms(0, 0) - normal_terms(0, 0, final**-0.5)
    assert_evidence(result, constant + normal_terms(0, 1, np.sqrt(1 + 1 / final)))
    assert_mean(result, final / (1 + final), max_se=0.03)
