import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smcjax
from benchmarks.problems.counting import rare_events
from smcjax import paths
from smcjax._core import Particles, Population
from smcjax.paths._levels import next_level
from tests.support import KEY, WALK, assert_evidence, assert_honest, assert_mean, both_moves

values = st.lists(st.integers(-3, 3), min_size=16, max_size=16).map(np.float32)


def stepped_score(x, step, ceiling):
    return jnp.minimum(jnp.where(step > 0, step * jnp.floor(x / step), x), ceiling)


def run(threshold, step=0.0, ceiling=np.inf, move=None):
    model = smcjax.Model(dist.Normal(), stepped_score, (step, ceiling))
    move = move or smcjax.moves.waste_free(50)
    return smcjax.sample(KEY, model, 20_000, path=paths.levels(threshold), move=move, **WALK)


@given(values, values, st.floats(0.05, 0.95))
def test_a_level_drops_some_weight_and_keeps_some_unless_all_tie(scores, logits, fraction):
    alive = logits >= logits[0]
    log_weights = jax.nn.log_softmax(np.where(alive, logits, -np.inf))
    population = Population(Particles(scores[None], scores, scores), log_weights, 16)
    kept = scores[alive] >= float(jax.jit(next_level)(population, fraction))
    assert not kept.all()
    assert kept.any() == (np.ptp(scores[alive]) > 0)


@both_moves()
def test_a_normal_tail(move):
    result = run(6.0, move=move)
    assert_evidence(result, -20.737, max_se=0.15)
    assert_mean(result, stats.truncnorm(6, np.inf).mean())
    assert result.particles.min() >= 6
    np.testing.assert_allclose(result.history.ess[: result.num_stages - 1], 10_000, rtol=0.15)


@pytest.mark.parametrize(("threshold", "cut"), [(4.0, 4), (3.5, 4), (0.0, 0), (-50.0, -50)])
def test_scores_that_tie(threshold, cut):
    assert_evidence(run(threshold, step=1.0), stats.norm.logsf(cut), max_se=0.2)


def test_a_level_that_cannot_be_reached():
    assert_evidence(run(2.0, ceiling=2.0), stats.norm.logsf(2))
    with pytest.raises(smcjax.SamplingError, match=r"cannot be reached.*rising at 2,") as caught:
        run(2.5, ceiling=2.0)
    assert caught.value.result.status == smcjax.Status.UNREACHABLE_LEVEL
    assert caught.value.result.num_stages < 20


def test_a_smooth_maximum_below_the_threshold():
    model = smcjax.Model(dist.Normal(), lambda x: -((x - 1) ** 2))
    with pytest.raises(smcjax.SamplingError, match="cannot be reached"):
        smcjax.sample(KEY, model, 2000, path=paths.levels(1.0), **WALK)


@pytest.mark.slow
def test_a_count_of_coins_needs_no_other_option():
    model = smcjax.Model(dist.Bernoulli(jnp.full(20, 0.3)), jnp.sum)
    result = smcjax.sample(KEY, model, path=paths.levels(18))
    assert_evidence(result, stats.binom(20, 0.3).logsf(17), max_se=0.15)


@pytest.mark.parametrize("threshold", [np.nan, np.inf, "high"])
def test_a_threshold_must_be_a_finite_number(threshold):
    with pytest.raises((ValueError, TypeError), match="threshold"):
        paths.levels(threshold)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", ["X >= 6", "|X|^2 >= 100"])
def test_rare_events_have_small_and_honest_errors(name):
    model, threshold, truth = rare_events()[name]
    sampler = smcjax.Sampler(model, path=paths.levels(threshold))
    runs = jax.lax.map(sampler.run, jax.random.split(KEY, 20))
    assert runs.trusted.all() and runs.smc_log_evidence_se.max() < 0.15
    assert_honest(runs.smc_log_evidence, runs.smc_log_evidence_se, truth)
    np.testing.assert_array_less(np.abs(runs.log_evidence - truth), 4 * runs.log_evidence_se)
