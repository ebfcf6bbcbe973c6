"""Work on blocks gives what the same work on whole arrays gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smcjax._backend import UNSHARDED, Shards
from smcjax._core import SCHEMES, Particles, Population
from smcjax.estimators import Lineage
from tests.support import KEY, mesh_of

LENGTH, CHAINS = 3, 8
shardings = pytest.mark.parametrize("shards", [Shards(4), Shards.of(mesh_of(2, 2))])
whole_numbers = st.lists(st.sampled_from([0, 0, 0, 1, 2, 7]), min_size=24, max_size=24).filter(any)


@functools.partial(jax.jit, static_argnames=("shards", "scheme"))
def resampled(shards, scheme, weights):
    names = shards.from_chains(jnp.arange(weights.size).reshape(weights.shape))
    particles = Particles(names[None], names, names)
    population = Population(particles, jnp.log(shards.from_chains(weights)), CHAINS, shards)
    return shards.take(particles, population.draw_ancestors(KEY, scheme)).position[0]


@shardings
@pytest.mark.parametrize("scheme", SCHEMES)
@given(whole_numbers)
def test_resampling_finds_the_same_ancestors(shards, scheme, weights):
    weights = np.reshape(weights, (LENGTH, CHAINS)) * np.linspace(1, 1.7, CHAINS)
    np.testing.assert_array_equal(*(resampled(x, scheme, weights) for x in (shards, UNSHARDED)))


@functools.partial(jax.jit, static_argnames="shards")
def family_figures(shards, families, weights):
    families, weights = map(shards.from_chains, (jnp.tile(families, (LENGTH, 1)), weights))
    lineage = Lineage(families[None], False, CHAINS, shards)
    return lineage.count_families(), lineage.effective_families(weights)


@shardings
@given(st.lists(st.integers(0, 4), min_size=CHAINS, max_size=CHAINS), whole_numbers)
def test_families_that_span_blocks_count_once(shards, families, weights):
    inputs = np.sort(families), np.reshape(weights, (LENGTH, CHAINS)).astype(float)
    np.testing.assert_allclose(*(family_figures(x, *inputs) for x in (shards, UNSHARDED)), 1e-6)
