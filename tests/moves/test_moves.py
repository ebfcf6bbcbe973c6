import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax
from smcjax import kernels, moves
from smcjax._core import SCHEMES, Particles, Population
from smcjax._models import Counts
from smcjax.kernels import Chains
from smcjax.moves import resample_and_move
from smcjax.moves._resample_move import steps_to_move
from tests.support import (
    KEY,
    assert_evidence,
    assert_mean,
    assert_unbiased,
    gaussian_copies,
    transition_of,
)


def population_of(weights, num_chains):
    """Each particle sits at its own index."""
    indices = jnp.arange(len(weights), dtype=float)
    return Population(Particles(indices[None], indices, indices), jnp.log(weights), num_chains)


def shift(by, acceptance=0.25):
    """A kernel that adds to the position, and reports the given acceptance."""

    def step(key, chains):
        particles = jax.tree.map(lambda x: x + by, chains.particles)
        log_ratio = jnp.full_like(particles.log_prior, jnp.log(acceptance))
        return Chains.metropolis(chains, particles, log_ratio, 0.0, None, Counts.zero())

    return transition_of(step)


def test_waste_free_keeps_every_state_of_chains_from_resampled_ancestors():
    weights = jnp.zeros(12).at[jnp.array([4, 11])].set(jnp.array([2 / 3, 1 / 3]))
    moved = resample_and_move(moves.waste_free(3), KEY, population_of(weights, 3), shift(100))
    assert moved.ancestors.tolist() == [4, 4, 11]
    expected = np.add.outer([0, 100, 200, 300], [4, 4, 11])
    np.testing.assert_array_equal(moved.population.particles.position[0], expected.ravel())
    np.testing.assert_allclose(moved.population.weights, 1 / 12, rtol=1e-6)


def test_systematic_ancestors_spread_over_the_chains():
    ancestors = population_of(jnp.full(100, 0.01), 10).draw_ancestors(KEY, "systematic")
    assert sorted((ancestors % 10).tolist()) == list(range(10))


@pytest.mark.parametrize(
    ("options", "num_steps"),
    [({"num_steps": 3}, 3), ({}, 17), ({"stay_probability": 0.5}, 3), ({"max_steps": 5}, 5)],
)
def test_resample_move_keeps_the_last_state(options, num_steps):
    population = population_of(jnp.array([0, 0.5, 0, 0.5]), 4)
    moved = resample_and_move(moves.resample_move(**options), KEY, population, shift(100))
    assert moved.report.num_steps == num_steps
    assert (moved.population.particles.log_prior - 100 * num_steps).tolist() == [1, 1, 3, 3]


@pytest.mark.parametrize(("acceptance", "steps"), [(0.0, 50), (1e-30, 50), (0.5, 7), (1.0, 1)])
def test_the_adaptive_count_at_the_extremes(acceptance, steps):
    assert steps_to_move(jnp.array(acceptance), 0.01, 50) == steps


@pytest.mark.parametrize("scheme", SCHEMES)
def test_evidence_does_not_depend_on_the_ess_fraction(scheme):
    @jax.jit
    @jax.vmap
    def run(key, ess_fraction):
        move = moves.resample_move(1, resampling=scheme, ess_fraction=ess_fraction)
        population, log_evidence = population_of(jnp.full(2, 0.5), 2), 0
        for stage_key in jax.random.split(key):
            potential = 1 + 2 * population.particles.position[0]
            population, log_ratio = population.reweighted(jnp.log(potential))
            population = resample_and_move(move, stage_key, population, shift(0)).population
            log_evidence += log_ratio
        return jnp.exp(log_evidence)

    keys = jax.random.split(KEY, 4000)
    for ess_fraction in (0.0, 0.75):  # the ESS is 0.8 of the population
        np.testing.assert_allclose(run(keys, jnp.full(4000, ess_fraction)), 5, rtol=1e-6)
    for ess_fraction in (0.85, 1.0):
        assert_unbiased(run(keys, jnp.full(4000, ess_fraction)), 5)


@pytest.mark.parametrize("ess_fraction", [0.0, 0.5, 1.0])
def test_resample_move_is_right_at_any_ess_fraction(ess_fraction):
    model, log_evidence = gaussian_copies(3, scale=0.5)
    path, move = smcjax.paths.tempering(0.9), moves.resample_move(ess_fraction=ess_fraction)
    result = smcjax.sample(
        KEY, model, 5000, path=path, move=move, kernel=kernels.mala(), refine=False
    )
    assert_evidence(result, log_evidence)
    assert_mean(result, 0.8)
    assert (result.history.num_roots[result.num_stages - 1] == 5000) == (ess_fraction == 0)


@pytest.mark.parametrize("move", [moves.waste_free(2000), moves.resample_move(1)])
def test_moves_that_are_too_short_warn(move):
    model, _ = gaussian_copies(10, scale=0.2)
    with pytest.warns(smcjax.SamplingWarning, match="Poor mixing"):
        smcjax.sample(KEY, model, 4000, move=move, kernel=kernels.random_walk(), refine=False)
