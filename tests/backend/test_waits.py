"""The forms that spare an accelerator its waits give what the CPU's forms give."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from smcjax import ssm
from smcjax._backend import count_up_to, primitives_in, sums_of_runs
from smcjax._core import SCHEMES
from smcjax._reference._ellipsoid import Ellipsoid
from smcjax._reference._mixture import Mixture
from smcjax.phases import _move as move
from tests.support import KEY

strata = pytest.mark.parametrize("scheme", ["systematic", "stratified"])


@pytest.fixture
def on_both(pretend):
    """A function's values as on a CPU and as on a GPU, where it has so many branches and loops."""

    def run(function, *args, branches=0, loops=0):
        usual = jax.jit(partial(function))(*args)
        pretend("gpu")
        used = primitives_in(jax.make_jaxpr(partial(function))(*args))
        assert (used["cond"], used["while"]) == (branches, loops)
        return usual, jax.jit(partial(function))(*args)

    return run


@strata
@pytest.mark.parametrize("count", [40, 97])
def test_offspring_that_are_worked_out_are_those_that_a_search_finds(on_both, scheme, count):
    rng = np.random.default_rng(0)
    weights = rng.integers(8, size=(200, 40)) ** 3 * rng.integers(2, size=(200, 40))
    draw = jax.vmap(partial(SCHEMES[scheme], count=count))
    np.testing.assert_array_equal(*on_both(draw, jax.random.split(KEY, 200), weights / 1024))


@strata
@pytest.mark.parametrize("dead", [slice(3 * 2**18, None), slice(2**18), slice(None, None, 2)])
def test_their_rounding_never_picks_a_zero_weight(pretend, scheme, dead):
    weights = np.random.default_rng(0).random(2**20, np.float32)
    weights[dead] = 0
    weights /= weights.sum()
    pretend("gpu")
    ancestors = np.asarray(jax.jit(partial(SCHEMES[scheme], count=2**20))(KEY, weights))
    assert np.all(weights[ancestors] > 0) and np.all(np.diff(ancestors) >= 0)
    assert abs(np.bincount(ancestors, minlength=2**20) - 2**20 * weights).max() < 2.5


def test_sums_of_runs(on_both):
    rng = np.random.default_rng(0)
    weights, labels = rng.integers(5, size=300) / 8, np.sort(rng.integers(300, size=300) // 7 * 7)
    usual, own = on_both(sums_of_runs, weights, labels)
    np.testing.assert_array_equal(own[own != 0], usual[usual != 0])


def test_a_search_counts_ties(on_both):
    for found in on_both(count_up_to, np.array([1, 2, 2, 2, 5]), np.arange(7)):
        np.testing.assert_array_equal(found, [0, 1, 4, 4, 4, 5, 5])


@pytest.mark.parametrize("width", [17, 1], ids=["dense", "diagonal"])
def test_a_product_over_all_components_ignores_those_that_are_not_in_use(on_both, width):
    rng = np.random.default_rng(0)
    parts = [rng.normal(size=(5, *shape)) for shape in ((17, 1), (17, width), (17, width), ())]
    for part in parts:
        part[3:] = np.nan
    mixture = Mixture(Ellipsoid(*parts), np.log(np.arange(1, 6) / 6), np.int32(3))

    def values(mixture, points, labels):
        local = mixture.local(labels)
        maps = local.colour, local.whiten, local.whiten_gradient
        return mixture.log_terms(points), *(x(points) for x in maps)

    inputs = mixture, rng.normal(size=(17, 24)), rng.integers(3, size=24)
    for usual, own in zip(*on_both(values, *inputs), strict=True):
        assert not np.isnan(own).any()
        np.testing.assert_allclose(own, usual, 1e-4, 1e-4)


class Counter(NamedTuple):
    num_steps: jax.Array
    particles: jax.Array


@pytest.mark.parametrize("due", [[1, 1, 1, 1], [1, 1, 2, 2], [3, 4, 5, 6], [2, 5, 5, 9]])
@pytest.mark.parametrize("way", [move._by_states, move._by_steps])
def test_chains_keep_the_states_that_are_due(way, due):
    first = Counter(jnp.int32(0), jnp.zeros(1)), jnp.full((4, 1), -1.0)
    chains, states = way(lambda x: Counter(x.num_steps + 1, x.particles + 1), jnp.array(due), first)
    assert chains.num_steps == due[-1] and states.ravel().tolist() == due


def counted():
    return ssm.Model(dist.Normal, lambda x, t: dist.Normal(x / 2), lambda x, t: dist.Poisson(x**2))


@pytest.mark.parametrize("proposal", [None, lambda law, y, t: dist.Normal(law.mean, 1 + y / 4)])
def test_a_filter_branches_only_to_resample_and_has_the_same_likelihood(on_both, proposal):
    def run(keys, counts):
        one = partial(ssm.particle_filter, model=counted(), observations=counts, proposal=proposal)
        return jax.lax.map(lambda key: one(key).log_likelihood, keys)

    counts = np.array([0, 4, np.nan, 1, 7, 0, 0, 2])
    usual, own = on_both(run, jax.random.split(KEY, 50), counts, branches=1, loops=1)
    assert np.std(own) < 0.5 and np.median(abs(own - usual)) < 0.05
