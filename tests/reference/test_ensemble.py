"""The proposals of adaptive importance sampling draw from the densities that they report."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcjax
from smcjax._backend import on_numpy, random_uniforms
from smcjax._core import Particles
from smcjax._models import flattened
from smcjax._reference import Ensemble, PlainSpace, WarpedSpaces
from smcjax.phases._importance_sample import ImportanceSample
from tests.support import KEY, assert_unbiased


def log_target(position):
    """Of the logit of a phase about zero, and of a banana whose width varies."""
    logit, along, across = position
    phase = 2 * np.pi * special.expit(logit)
    total = stats.vonmises.logpdf(phase, 4) + np.log(2 * np.pi) + stats.logistic.logpdf(logit)
    return total + stats.norm.logpdf(along) + stats.norm.logpdf(across, along**2, np.exp(along / 2))


@pytest.mark.parametrize("spaces", [PlainSpace, pytest.param(WarpedSpaces, marks=pytest.mark.slow)])
def test_importance_weights_average_to_one(spaces):
    rng, size = np.random.default_rng(0), 2000
    along, shares = rng.normal(size=size), rng.vonmises(0, 4, size) / (2 * np.pi) % 1
    points = np.array([special.logit(shares), along, rng.normal(along**2, np.exp(along / 2))])
    prior = smcjax.periodic(dist.Uniform()), dist.Normal(np.zeros(2))
    model = flattened(smcjax.Model(prior, lambda x: 0.0), None, None)

    @jax.jit
    def run(own, other):
        weights = np.full(size // 2, 2 / size)
        density = Ensemble.unfitted(model, spaces).refit(KEY, own, weights).stacked(other, weights)
        draws = density.draw(random_uniforms(KEY, (density.noise_size, 100_000)))
        return draws, density.log_prob(draws)

    draws, log_density = (np.asarray(x, float) for x in run(*np.split(points, 2, axis=1)))
    inside = np.isfinite(draws).all(axis=0)
    weights, draws = (
        np.where(inside, np.exp(log_target(draws) - log_density), 0),
        inside * np.nan_to_num(draws),
    )
    assert_unbiased(weights, 1)
    assert_unbiased(weights * draws[2], 1)
    assert 1 / np.mean(weights**2) > 0.4


def test_a_draw_that_outweighs_all_others_does_not_stop_the_fit():
    model = flattened(smcjax.Model(dist.Normal(np.zeros(2)), lambda x: 0.0), None, None)
    position = np.random.default_rng(0).normal(size=(2, 1000))
    weights = np.tile(np.append(1.0, np.full(499, 1e-5)), (2, 1))

    def refitted(key, particles, weights):
        empty = ImportanceSample.empty(model, particles, 500, PlainSpace)
        sample = replace(empty, particles=empty.in_halves(particles))
        return sample.refitted(key, weights, 500).num_proposals

    particles = Particles(position, np.zeros(1000), np.zeros(1000))
    assert on_numpy(refitted, KEY, particles, weights).tolist() == [1, 1]


def test_refits_never_lose_a_small_mode():
    """It holds 1 point in 500, which is too few for a component that is not alone there."""
    model = flattened(smcjax.Model(dist.Normal(np.zeros(2)), lambda x: 0.0), None, None)
    position = np.random.default_rng(0).normal(size=(2, 1000))
    position[:, :100] = 30 + 0.1 * position[:, :100]
    first = np.full(1000, 1e-3)
    later = np.where(np.arange(1000) < 100, 2e-5, 0.998 / 900)

    def heights(keys, position, first, later):
        density, found = Ensemble.unfitted(model, PlainSpace), []
        for index, key in enumerate(keys):
            density = density.refit(key, position, first if index < 3 else later)
            found.append(density.log_prob(position[:, :100]).mean())
        return np.array(found[3:])

    assert on_numpy(heights, jax.random.split(KEY, 20), position, first, later).min() > -8
