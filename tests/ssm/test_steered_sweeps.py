"""Conditional SMC with a twist, and with gradient proposals."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from benchmarks.problems import filters
from smcjax import SamplingWarning, ssm
from smcjax.ssm import _gradient_proposals
from smcjax.ssm._conditional import sweep
from smcjax.ssm._feynman_kac import Filtering, Step
from smcjax.ssm._gradient_proposals import GradientInformed, Steps
from smcjax.ssm._twisted import Twisted
from smcjax.ssm._twisting import twist_for
from tests.ssm.series_models import SIGNALS, random_walk, turning, two_states
from tests.support import KEY, assert_identical, z_scores

slow = pytest.mark.slow
COUNT, TIMES = 200_000, 3


def counted():
    """It has a spread that depends on the state, a point mass, and observations that are skewed."""
    return ssm.Model(
        lambda: (dist.Normal(), dist.Normal(1.0, 0.5)),
        lambda x, t: (dist.Normal(jnp.sin(x[0] + x[1]), 0.3 + x[0] ** 2 / 9), dist.Delta(x[1])),
        lambda x, t: dist.Poisson(jnp.exp(x[0] + x[1] / 2)),
    )


def twisted(key, process, steps, path):
    """The twist is for other observations, so that the weights matter."""
    other = steps._replace(observation=steps.observation // 2)
    return Twisted.by(process, twist_for(process, other)), steps


def by_gradient(key, process, steps, path):
    process, tuning = (
        GradientInformed(**vars(process)),
        Steps(jnp.arange(3.0) / 2, jnp.full(2, 3.0)),
    )
    return process, process.informed(key, steps, path, tuning)


def worst_drift(model, steered, method):
    """A path is an exact draw given the series that was simulated with it, and must stay one."""

    def changes(key):
        keys = jax.random.split(key, 3)
        path, y = ssm.simulate(keys[0], model, TIMES)
        process, steps = steered(keys[1], Filtering.of(model), Step.through(y), path)
        new = sweep(keys[2], process, steps, path, 3, method).path
        old, new = (jnp.c_[*jax.tree.leaves(x)] for x in (path, new))
        seen = jnp.tanh(jnp.c_[y][:, :1] / 3)
        old, new = (jnp.array([x, x**2, seen * x, x * jnp.roll(x, 1, 0)]) for x in (old, new))
        return jnp.ravel(new - old)

    found = jax.jit(jax.vmap(changes))(jax.random.split(KEY, COUNT))
    assert np.mean(abs(found) > 1e-3, axis=0).min() > 0.02
    return z_scores(found, 0).max()


@pytest.mark.parametrize("steered", [twisted, by_gradient])
@pytest.mark.parametrize(
    "model, method",
    [
        (counted, "genealogy"),
        pytest.param(turning, "backward", marks=slow),
        pytest.param(turning, "ancestor", marks=slow),
    ],
)
def test_a_sweep_keeps_the_law_of_a_path(model, method, steered):
    assert worst_drift(model(), steered, method) < 4


@slow
def test_so_does_a_twist_with_a_first_state_that_is_not_normal():
    model = ssm.Model(dist.Exponential, lambda x, t: dist.Normal(x), lambda x, t: dist.Normal(x))
    assert worst_drift(model, twisted, "backward") < 4


@slow
def test_that_fails_without_the_density_of_the_mock_observation(monkeypatch):
    given = _gradient_proposals._given
    monkeypatch.setattr(_gradient_proposals, "_given", lambda *x: (given(*x)[0], 0.0))
    assert worst_drift(turning(), by_gradient, "backward") > 4


@slow
@pytest.mark.parametrize("options", [{}, {"proposal": "gradient"}])
def test_precise_observations_in_many_dimensions(options):
    model, y, truth = filters.many_dimensions(20, 0.1)
    chain = ssm.sample_paths(KEY, model, y, 32, 500, **options)
    variances = np.diagonal(truth.smoothed[1], 0, 1, 2)
    assert chain.trusted and np.mean((chain.means - truth.smoothed[0]) ** 2 / variances) < 0.05
    assert np.mean(chain.variances / variances) == pytest.approx(1, abs=0.05)
    assert not jax.jit(lambda: ssm.sample_paths(KEY, model, y, 32, 500))().trusted


@slow
def test_short_steps_that_go_nowhere_are_flagged():
    model, y, _ = filters.many_dimensions(30, 4.0)
    with pytest.warns(SamplingWarning, match="hardly moved"):
        chain = ssm.sample_paths(KEY, model, y, 32, 200, proposal="gradient")
    assert chain.update_rate.min() > 0.2


@slow
def test_so_is_a_level_that_only_trembles():
    model = ssm.Model(dist.Normal, lambda x, t: dist.Normal(x, 1e-3), lambda x, t: dist.Normal(x))
    with pytest.warns(SamplingWarning, match="hardly moved"):
        ssm.sample_paths(KEY, model, ssm.simulate(KEY, model, 50)[1], 20, proposal="gradient")


@slow
@pytest.mark.parametrize("size", [2, 20])
def test_the_steps_are_tuned_with_few_particles_and_unseen_coordinates(size):
    model = ssm.Model(
        lambda: dist.Normal(jnp.zeros(10)),
        lambda x, t: dist.Normal(x / 2),
        lambda x, t: dist.Normal(x[:5]),
    )
    y, one = np.float64(ssm.simulate(KEY, model, 20)[1]), np.eye(10)
    truth = filters.kalman(y, one / 2, one, one, np.eye(5), one[:5])
    chain = ssm.sample_paths(KEY, model, y, size, 10_000, proposal="gradient", thin=1000)
    ratios = np.mean(chain.variances[0] / np.diagonal(truth.smoothed[1], 0, 1, 2), axis=0)
    assert chain.trusted and np.all(abs(ratios - 1) < 0.15)


@slow
def test_the_tuning_is_saved_with_the_state(tmp_path):
    sweeper = ssm.ConditionalSMC(random_walk(), [1.0, np.nan, 2.0], proposal="gradient")
    smcjax.save(tmp_path / "state", state := sweeper.init(KEY))
    assert state.num_sweeps == 0
    assert_identical(sweeper.step(smcjax.load(tmp_path / "state")), sweeper.step(state))
    with pytest.raises(ValueError, match="state must come from"):
        sweeper.step(ssm.ConditionalSMC(random_walk(), [1.0, np.nan, 2.0]).init(KEY))


@pytest.mark.parametrize(
    "options, message", [({}, "needs initial and transition"), ({"num_replicas": 2}, "one path")]
)
def test_where_gradients_cannot_serve(options, message):
    with pytest.raises(ValueError, match=message):
        ssm.sample_paths(KEY, two_states(), SIGNALS, proposal="gradient", **options)
