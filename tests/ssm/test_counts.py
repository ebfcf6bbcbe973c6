"""Filters draw counts with the package's own samplers, wherever a model asks NumPyro for them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from smcjax import ssm
from smcjax._backend._jaxprs import all_equations
from smcjax._backend._samplers import faster_sampler
from smcjax.ssm import _laws as laws
from tests.support import KEY, assert_unbiased

SIZES, CHANCES = np.array([5, 400, 0]), np.array([0.9, 0.2, 0.5])


class Sampled:
    def __init__(self, sample):
        self.sample = sample


def thinned_twice(key):
    def thin(count, key):
        return dist.Binomial(count, 0.5).sample(key), None

    return jax.lax.scan(thin, jnp.array(200), jax.random.split(key))[0]


def by_patch(key):
    return jax.vmap(lambda key, n, p: dist.Binomial(n, p).sample(key))(
        jax.random.split(key, 3), SIZES, CHANCES
    )


LAWS = {
    "binomial": (lambda: dist.Binomial(SIZES, CHANCES), SIZES * CHANCES),
    "logits": (lambda: dist.Binomial(50, logits=0.0).expand([2]), 25),
    "poisson": (lambda: dist.Poisson(jnp.array([0.5, 80.0])), [0.5, 80]),
    "negative binomial": (lambda: dist.NegativeBinomial2(30.0, 0.7), 30),
    "dirichlet": (lambda: dist.Dirichlet(jnp.array([0.5, 1.5, 2.0])), [0.125, 0.375, 0.5]),
    "scan": (lambda: Sampled(jax.jit(thinned_twice)), 50),
    "vmap": (lambda: Sampled(by_patch), SIZES * CHANCES),
}


@pytest.mark.parametrize("name", LAWS)
def test_no_slow_sampler_is_left(name):
    """This fails if JAX or NumPyro rename the functions by which they are known."""
    law = laws.checked("transition", LAWS[name][0]())

    def is_slow(draw):
        program = jax.make_jaxpr(functools.partial(draw, law))(KEY)
        return any(map(faster_sampler, all_equations(program.eqns)))

    assert is_slow(laws.draw) and not is_slow(laws.draw_fast)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_the_draws_keep_their_types_and_their_law(name):
    law, mean = LAWS[name]
    keys, law = jax.random.split(KEY, 20_000), laws.checked("transition", law())
    slow, fast = (
        jax.jit(jax.vmap(lambda k, f=f: f(law, k)))(keys) for f in (laws.draw, laws.draw_fast)
    )
    assert (fast.dtype, fast.shape) == (slow.dtype, slow.shape)
    assert np.all(
        abs(fast.mean(axis=0) - np.array(mean)) <= 4 * fast.std(axis=0) / len(keys) ** 0.5
    )
    np.testing.assert_allclose(fast.std(axis=0), slow.std(axis=0), rtol=0.06)


@pytest.mark.slow
def test_the_likelihood_of_a_death_process_is_unbiased():
    model = ssm.Model(
        lambda: dist.Poisson(40.0),
        lambda x, t: dist.Binomial(x, 0.6),
        lambda x, t: dist.Poisson(x + 0.5),
    )
    seen, states = [44, 22, 17, 7, 6], np.arange(150)
    forward = stats.poisson(40).pmf(states)
    for y in seen:
        forward = forward * stats.poisson(states + 0.5).pmf(y)
        forward = forward @ stats.binom(states[:, None], 0.6).pmf(states)
    runs = jax.vmap(lambda key: ssm.particle_filter(key, model, seen, 50))(
        jax.random.split(KEY, 2000)
    )
    assert_unbiased(np.exp(runs.log_likelihood) / forward.sum(), 1.0)
