"""What a newcomer gets wrong is named, with the remedy."""

import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import smcjax
from smcjax import abc, ssm
from tests.support import KEY


def noisy(key, x):
    return x + jax.random.normal(key)


def test_a_column_of_observations():
    def model(y):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("row", 5):
            numpyro.sample("y", dist.Normal(mean), obs=y)

    with pytest.warns(UserWarning, match=r"'y' have shape \(5, 1\).*several times"):
        smcjax.from_numpyro(model, np.ones((5, 1)))
    with warnings.catch_warnings(action="error"):
        for y in (np.ones(5), np.ones((3, 5)), 1.0):
            smcjax.from_numpyro(model, y)


def test_a_simulator_that_draws_from_numpy():
    rng = np.random.default_rng(0)
    for frozen in (rng.normal, lambda: np.random.default_rng().normal()):
        with pytest.raises(ValueError, match=r"random numbers from NumPy.*on_host"):
            abc.Model(dist.Normal(), lambda key, x, f=frozen: x + f() + jax.random.normal(key), 1.0)
    with pytest.raises(ValueError, match="estimate draws random numbers"):
        smcjax.from_estimator(dist.Normal(), lambda key, x: x * (rng.random() < 1e-9))
    with pytest.warns(UserWarning, match=r"does not use its key.*on_host"):
        abc.Model(dist.Normal(), lambda key, x: x + np.random.default_rng(0).normal(), 1.0)
    with pytest.raises(TypeError, match=r"smcjax\.on_host"):
        abc.Model(dist.Normal(), lambda key, x: rng.normal(x), 1.0)

    def calling_back(key, x):  # each trace has a new local function
        return noisy(key, jax.pure_callback(lambda x: 2 * x, x, x, vmap_method="expand_dims"))

    with warnings.catch_warnings(action="error"):
        for simulate in (noisy, calling_back):
            abc.Model(dist.Normal(), simulate, 1.0)


def test_a_number_of_particles_in_place_of_the_tolerance():
    with pytest.warns(UserWarning, match="epsilon=500, so the result is the prior"):
        abc.rejection(KEY, abc.Model(dist.Normal(), noisy, 1.0), 500)


def test_a_model_of_another_kind():
    with pytest.raises(TypeError, match=r"not a smcjax\.abc\.Model"):
        smcjax.sample(KEY, abc.Model(dist.Normal(), noisy, 1.0))


def test_functions_with_the_wrong_arguments_or_value():
    def simulated(transition):
        model = ssm.Model(lambda: {"a": dist.Normal()}, transition, lambda x, t: dist.Normal())
        return ssm.simulate(KEY, model, 3)

    for words, call in {
        r"calling log_likelihood\(x, ": lambda: smcjax.Model(dist.Normal(), lambda x, y: x - y),
        r"calling simulate\(key, x": lambda: abc.Model(dist.Normal(), lambda x: x, 1.0),
        r"calling transition\(x, t": lambda: simulated(lambda x: dist.Normal()),
        "but 'a' is none.*Delta": lambda: simulated(lambda x, t: x),
    }.items():
        with pytest.raises(TypeError, match=words):
            call()


def test_smoothing_after_an_outside_variable_has_changed():
    def filtered():
        scale = 1.0

        def change():
            nonlocal scale
            scale = 100.0

        model = ssm.Model(
            dist.Normal, lambda x, t: dist.Normal(x, scale), lambda x, t: dist.Normal(x)
        )
        return ssm.particle_filter(KEY, model, [1.0, 2.0], 100, history=True), change

    result, change = filtered()
    before = ssm.smooth(KEY, result)
    change()
    jax.clear_caches()
    np.testing.assert_array_equal(ssm.smooth(KEY, result), before)
