import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax
from smcjax import moves
from smcjax._core import Particles, Population
from smcjax._models import Counts
from smcjax.moves import resample_and_move
from tests.support import KEY, WALK, assert_evidence, gaussian_copies, transition_of

NUM_CHAINS, LENGTH = 400, 25


@jax.jit
def renewed(move, correlation):
    """Move by an autoregression. The position counts the steps."""

    def step(key, chains):
        old = chains.particles
        noise = jnp.sqrt(1 - correlation**2) * jax.random.normal(key, (NUM_CHAINS,))
        new = Particles(old.position + 1, old.log_prior, correlation * old.log_likelihood + noise)
        return chains.metropolis(new, jnp.zeros(NUM_CHAINS), 0.5, None, Counts.zero())

    zeros = jnp.zeros(NUM_CHAINS * LENGTH)
    particles = Particles(zeros[None], zeros, jax.random.normal(jax.random.key(1), zeros.shape))
    stage = transition_of(step)
    return resample_and_move(move, KEY, Population.equally_weighted(particles, NUM_CHAINS), stage)


def stride_of(moved):
    """The steps between the states kept, which must be evenly spaced from the ancestor on."""
    times = moved.population.by_chain(moved.population.particles.position[0])[:, 0]
    np.testing.assert_array_equal(times, times[1] * np.arange(LENGTH))
    assert moved.report.num_steps == times[-1]
    return int(times[1])


@pytest.mark.parametrize("time", [1, 10, 100])
@pytest.mark.parametrize("kappa", [5.0, 10.0])
def test_chains_double_until_they_span_kappa_autocorrelation_times(kappa, time):
    correlation = (2 * time - 1) / (2 * time + 1)
    moved = renewed(moves.waste_free(NUM_CHAINS, kappa=kappa), correlation)
    length = stride_of(moved) * LENGTH
    # Short chains underestimate the time, by up to a third here.
    assert 0.6 * kappa * time < length <= max(2 * kappa * time, LENGTH)
    assert not moved.report.capped


@pytest.mark.parametrize(("max_length", "stride"), [(25, 1), (100, 4), (199, 4)])
def test_the_capacity_binds_a_hard_stage_and_costs_an_easy_one_nothing(max_length, stride):
    move = moves.waste_free(NUM_CHAINS, kappa=5.0, max_length=max_length)
    hard, easy = renewed(move, 0.999), renewed(move, 0.0)
    assert hard.report.capped and stride_of(hard) == stride
    assert not easy.report.capped and stride_of(easy) == 1


@pytest.mark.slow
def test_a_run_says_when_the_capacity_bound_it():
    model, log_evidence = gaussian_copies(10, scale=0.3)
    move = moves.waste_free(200, kappa=5, max_length=200)
    result = smcjax.sample(KEY, model, 2000, move=move, **WALK)
    assert result.history.num_steps.max() > 9
    assert_evidence(result, log_evidence, max_se=0.2)
    move = moves.waste_free(200, kappa=50, max_length=200)
    with pytest.warns(smcjax.SamplingWarning, match="max_length stopped the chains"):
        result = smcjax.sample(KEY, model, 2000, move=move, **WALK)
    assert result.flags & smcjax.Flag.SHORT_CHAINS
    assert result.history.num_steps.max() == 9 * 16


def test_options_that_conflict_are_refused():
    with pytest.raises(ValueError, match="pass kappa too"):
        moves.waste_free(max_length=100)
    move = moves.waste_free(10, kappa=5, max_length=50)
    with pytest.raises(ValueError, match="max_length=50 is below 100"):
        smcjax.Sampler(gaussian_copies(1)[0], 1000, move=move)
