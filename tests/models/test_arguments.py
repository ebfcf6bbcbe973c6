"""The user's function gets what the user passed."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.hsgp.approximation import hsgp_squared_exponential

import smcjax
from smcjax import abc, ssm
from tests.support import KEY, WALK, assert_evidence, assert_mean

TIMES = np.array([1.7e9, 1.7e9 + 10])
FRAME = pd.DataFrame({"x": [1.0, 2.0, 4.0], "group": pd.Categorical(["b", "a", "b"])})


def at_one(model):
    """The log-likelihood where the lone parameter is 1."""
    return float(model._joint.log_densities(jnp.ones(()))[1])


def elapsed(times):
    slope = numpyro.sample("slope", dist.Normal())
    numpyro.sample("y", dist.Normal(slope * (times[1] - times[0])), obs=10.0)


class TestWidth(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_models_own_arithmetic_has_64_bits(self):
        run = self.variant(lambda model: smcjax.sample(KEY, model, **WALK))
        result = run(smcjax.from_numpyro(elapsed, TIMES))
        assert_evidence(result, -3.7215)
        assert_mean(result, 100 / 101, lambda x: x["slope"])


def test_each_argument_arrives_as_it_was_passed():
    seen = []
    args = TIMES, np.array([3], np.int64), 1.5, 2, [1, 2], FRAME, FRAME["x"], {"b": 0, "a": None}
    smcjax.Model(dist.Normal(), lambda x, *own: seen.append(own) or x, args)
    for own in seen:
        assert list(map(type, own)) == list(map(type, args)) and list(own[-1]) == ["b", "a"]
        assert (own[0].dtype, own[1].dtype) == (np.float64, np.int64)
    assert seen


@pytest.mark.parametrize(
    ("function", "args", "value"),
    [
        (lambda x, t: x * (t[1] - t[0]), (TIMES,), 10),
        (lambda x, early, late: x * (late - early), tuple(TIMES.tolist()), 10),
        (lambda x, n: x * (n / 1e9), (np.array([3 * 10**9]),), 3),
        (lambda x, n: x * n / 1e9, (np.array([3 * 10**9]),), 3),
        (lambda x, n: x * n["n"].values / 1e9, (pd.DataFrame({"n": [3 * 10**9]}),), 3),
        (lambda x, frame: x * frame["x"].values, (FRAME,), 7),
        (lambda x, frame: x * frame[frame.group == "b"].x.to_numpy(), (FRAME,), 5),
        (lambda x, column: (x * jnp.array([1, 10]))[column.cat.codes.values], (FRAME.group,), 21),
        (lambda x, column: x * column, (FRAME["x"],), 7),
        (lambda x, column: x * column.std() ** 2, (FRAME["x"],), 7 / 3),
        (lambda x, sizes: x * (1 + len(sizes + sizes)), ([1, 2],), 5),
        (lambda x, y: x * (y - 1), ([1, 2, 4],), 4),
        (lambda x, y, t: y[x.astype(int)] * (t[1] - t[0]), (np.array([1, 2.0]), TIMES), 20),
        (lambda x, y: y.at[0].set(x), (np.array([5.0, 2.0]),), 3),
        (lambda x, y, t: y.at[0].set(x) * (t[1] - t[0]), (np.zeros(1), TIMES), 10),
        (lambda x, y, t: x * y.sum() * (t[1] - t[0]), (2.0, TIMES), 20),
        (lambda x, own: x * own["x"].values, (pd.concat([FRAME, FRAME.group], axis=1),), 7),
        (lambda x, own: x * own["x"].values, (FRAME[["x"]].to_xarray(),), 7),
    ],
)
def test_the_function_computes_what_it_would_outside(function, args, value):
    model = smcjax.Model(dist.Normal(), function, args)
    assert at_one(model) == pytest.approx(value)
    through_jit = jax.jit(lambda own: own._joint.log_densities(jnp.ones(()))[1])
    assert through_jit(model) == pytest.approx(value)


def test_neither_the_function_nor_the_caller_changes_the_others_data():
    def doubling(x, y):
        y *= 2
        return x * y

    data = np.ones(2)
    model = smcjax.Model(dist.Normal(), doubling, (data,))
    assert data.tolist() == [1, 1]
    data[:] = 5
    with jax.enable_x64():  # which traces it again
        assert at_one(model) == 4


def test_a_float_can_serve_as_a_constant():
    def smooth(x, ell):
        curve = hsgp_squared_exponential(x, alpha=1.0, length=0.5, ell=ell, m=4)
        numpyro.sample("y", dist.Normal(curve), obs=x)

    x, free = np.linspace(-1, 1, 5), {"beta": jnp.ones(4)}
    models = smcjax.from_numpyro(smooth, x, 1.5), smcjax.from_numpyro(lambda: smooth(x, 1.5))
    passed, literal = jax.jit(lambda: [own._joint.log_densities(free) for own in models])()
    np.testing.assert_array_equal(passed, literal)


@pytest.mark.parametrize(
    ("function", "args", "error", "words"),
    [
        (lambda x, frame: x * frame["y"].values, (FRAME,), KeyError, "'y'"),
        (
            lambda x, y: y[x.astype(int)] + jnp.ones(2) + jnp.ones(3),
            (np.ones(2),),
            TypeError,
            "shapes",
        ),
        (lambda x, n: x * (jnp.asarray(n) >> 1), (np.array([2**40 + 5]),), ValueError, "beyond 32"),
    ],
)
def test_an_error_names_the_real_cause(function, args, error, words):
    with pytest.raises(error, match=words):
        smcjax.Model(dist.Normal(), function, args)


def _spaced(step):
    return lambda x, t, times: dist.Delta(x + step(times, t))


def _states(transition, *args):
    model = ssm.Model(lambda *_: dist.Delta(0.0), transition, lambda x, *_: dist.Delta(x), args)
    return ssm.simulate(KEY, model, 2)[0].tolist()


def test_a_state_space_model_gets_its_arguments_too():
    assert _states(_spaced(lambda times, t: np.diff(times)[0]), TIMES) == [0, 10]
    assert _states(_spaced(lambda times, t: (times - times[0])[t]), TIMES) == [0, 10]
    assert _states(_spaced(lambda frame, t: jnp.asarray(frame["x"].values)[t]), FRAME) == [0, 2]
    with pytest.warns(UserWarning, match="Subtract its first entry"):
        _states(_spaced(lambda times, t: times[t] - times[t - 1]), TIMES)


def test_a_simulator_gets_its_arguments_too():
    def simulate(key, x, times):
        return x * (times[1] - times[0]) + 0 * jax.random.normal(key)

    joint = abc.Model(dist.Normal(), simulate, 0.0, args=(TIMES,))._joint
    assert joint.simulate(KEY, jnp.ones(()), joint.distance) == 10
