"""`ConditionalSMC` inside a user's own loops."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax import ssm
from tests.ssm.series_models import (
    EXACT,
    PATHS,
    READINGS,
    SIGNALS,
    path_masses,
    random_walk,
    turning,
    two_states,
)
from tests.support import KEY, assert_identical, assert_unbiased, nothing_new

slow = pytest.mark.slow


@pytest.mark.parametrize("replicas", [1, pytest.param(2, marks=slow)])
def test_a_scan_gives_the_kalman_smoothers_means(replicas):
    sweeper = ssm.ConditionalSMC(turning(), READINGS, 10, replicas)

    def chain(key):
        def step(state, _):
            return (state := sweeper.step(state)), state.paths

        return jax.lax.scan(step, sweeper.init(key), length=120)[1][20:].mean(axis=(0, 1))

    assert_unbiased(jax.jit(jax.vmap(chain))(jax.random.split(KEY, 100)), EXACT.smoothed[0])


@slow
@pytest.mark.parametrize(
    ("options", "replica"),
    [({}, None), ({"num_replicas": 2}, 1), ({"num_replicas": 3, "num_plain": 1}, 2)],
)
def test_one_step_keeps_every_path_probability(options, replica):
    sweeper, count = ssm.ConditionalSMC(two_states(), SIGNALS, 2, **options), 100_000
    shares = path_masses() / path_masses().sum()
    before = np.random.default_rng(0).choice(8, (count, options.get("num_replicas", 1)), p=shares)

    def step(key, start):
        return sweeper.step(sweeper.init(key, start), replica).paths @ jnp.array([4, 2, 1])

    after = np.asarray(jax.jit(jax.vmap(step))(jax.random.split(KEY, count), PATHS[before]))
    assert not np.any((after != before)[:, :-1]) and np.mean(after[:, -1] != before[:, -1]) > 0.05
    assert stats.chisquare(np.bincount(after[:, -1]), count * shares).pvalue > 1e-4


@slow
@pytest.mark.parametrize("replicas", [1, 2])
def test_a_gibbs_sampler_in_which_each_replica_has_its_parameter(replicas):
    y = jnp.array([2.1, 1.2, 3.0, 2.4])

    def sweeper(shift):
        sensor = lambda x, t: dist.Normal(x + shift)  # noqa: E731
        model = ssm.Model(dist.Normal, lambda x, t: dist.Normal(x / 2), sensor)
        return ssm.ConditionalSMC(model, y, 5, replicas)

    def update(state, inputs):
        replica, noise = inputs
        shift = jnp.sum(y - state.paths[replica]) / 5 + noise / 5**0.5
        return sweeper(shift).step(state, replica), shift

    def chain(key):
        inputs = jnp.arange(400) % replicas, jax.random.normal(jax.random.fold_in(key, 1), (400,))
        shifts = jax.lax.scan(update, sweeper(0.0).init(key), inputs)[1][80:]
        return jnp.array([shifts.mean(), jnp.mean(shifts**2)])

    factor = np.tril(0.5 ** np.subtract.outer(np.arange(4), np.arange(4)))
    gains = np.linalg.solve(factor @ factor.T + np.eye(4) + 1, np.ones(4))
    mean, variance = gains @ np.asarray(y), 1 - gains.sum()
    assert_unbiased(
        jax.jit(jax.vmap(chain))(jax.random.split(KEY, 300)), [mean, variance + mean**2]
    )


@slow
def test_eager_steps_are_those_of_sample_paths_and_can_be_saved(tmp_path):
    sweeper = ssm.ConditionalSMC(two_states(), SIGNALS, 5)
    state = sweeper.step(sweeper.init(KEY))
    smcjax.save(tmp_path / "state.zip", state)
    with nothing_new():
        ssm.ConditionalSMC(two_states((0.7, 0.8)), SIGNALS, 5).step(state)
    last = sweeper.step(smcjax.load(tmp_path / "state.zip"))
    assert_identical(last.paths, ssm.sample_paths(KEY, two_states(), SIGNALS, 5, 2).last)
    assert last.num_sweeps == 2 and "after 2 sweeps" in repr(last)


@pytest.mark.parametrize(
    ("observations", "options", "step", "words"),
    [
        ([0.0, 1.0, 2.0], {}, {}, r"state.paths has shape \(2, 2\)"),
        ([0.0, 1.0], {"num_replicas": 3}, {}, "state.paths has shape"),
        ([0.0, 1.0], {"num_replicas": 2}, {"replica": 2}, "num_replicas is only 2"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(observations, options, step, words):
    first = ssm.ConditionalSMC(random_walk(), [0.0, 1.0], num_replicas=2)
    other = ssm.ConditionalSMC(random_walk(), observations, **options)
    with pytest.raises(ValueError, match=words):
        jax.eval_shape(lambda: other.step(first.init(KEY), **step))
