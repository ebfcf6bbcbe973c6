import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax import paths
from tests.support import KEY, PLAIN, assert_evidence, assert_mean, both_moves, normal_terms

READINGS = jnp.array([0.5, 1.0, -0.5, 0.0, 2.0, 1.5, 2.5, 3.0])
WALK_MATRIX = np.tril(np.ones((8, 8)))
MODEL = smcjax.Model(dist.Normal(jnp.zeros(8)), lambda x: normal_terms(x.cumsum(), READINGS))


def extend(key, steps, t):
    """A step of a random walk, from a proposal that is not its prior."""
    step = 0.3 + 1.2 * jax.random.normal(key)
    steps = steps.at[t].set(step)
    ratio = normal_terms(step, 0.0) - normal_terms(step, 0.3, 1.2)
    return steps, ratio + normal_terms(steps.cumsum()[t], READINGS[t])


@both_moves()
def test_a_random_walk_built_a_step_at_a_time(move):
    result = smcjax.sample(KEY, MODEL, 10_000, path=paths.growing(extend), move=move, **PLAIN)
    covariance = WALK_MATRIX @ WALK_MATRIX.T + np.eye(8)
    assert_evidence(result, stats.multivariate_normal(cov=covariance).logpdf(READINGS))
    assert_mean(result, WALK_MATRIX.T @ np.linalg.solve(covariance, READINGS))
    moved = result.history.num_steps[:7] > 0
    assert result.num_stages == 8 and moved.any() and not moved.all()
    np.testing.assert_array_equal(moved, result.history.ess[:7] < 5000)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda key, x, t: x, "must return a pair"),
        (lambda key, x, t: (x, x), "must be a scalar"),
        (lambda key, x, t: (x[:3], 0.0), "changed the shape"),
    ],
)
def test_a_bad_extension_is_named(function, message):
    with pytest.raises((TypeError, ValueError), match=f"extend.*{message}"):
        smcjax.sample(KEY, MODEL, 1000, path=paths.growing(function), **PLAIN)
