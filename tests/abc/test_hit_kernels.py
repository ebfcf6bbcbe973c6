"""Each kernel starts from exact draws of the ABC posterior, steps, and must stay exact."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from benchmarks.problems import simulators
from smcjax import abc
from smcjax._core import Population
from smcjax._models import _sites as sites
from smcjax._models import layout_of
from smcjax.abc import _kernels
from smcjax.abc._simulation import SimulatedModel
from smcjax.kernels import Chains, Stage
from smcjax.paths import Level
from tests.support import KEY

NUM_CHAINS, EPSILON = 10_000, 0.1427
WALK = abc.random_walk(0.5)
KERNELS = {
    "simple": abc.simple,
    "1-hit": abc.one_hit,
    "2-hit": abc.r_hit,
    "3-hit": lambda proposal: abc.r_hit(proposal, r=3),
    "2-hit, many": lambda proposal: abc.r_hit(proposal, multiple_proposals=True),
    "3-hit, many": lambda proposal: abc.r_hit(proposal, r=3, multiple_proposals=True),
}


def step_from(kernel, model, free, distances, epsilon, num_steps):
    """Tune to the points and step. Each call compiles afresh, so patches take effect."""
    flat = SimulatedModel(model._joint, layout_of(model._joint), NUM_CHAINS, False)

    def run(free):
        particles = flat.unsimulated(jax.vmap(flat.layout.flatten, out_axes=1)(free))
        particles = dataclasses.replace(particles, log_likelihood=-jnp.array(distances, float))
        population = Population.equally_weighted(particles, NUM_CHAINS)
        tuning = kernel.tune(kernel.init(flat.layout, NUM_CHAINS), population)

        def step(index, chains):
            return kernel.step(jax.random.fold_in(KEY, index), chains, Stage(flat, Level(-epsilon)))

        chains = jax.lax.fori_loop(0, num_steps, step, Chains.start(particles, tuning))
        return flat.constrain(chains.particles.point), chains

    return jax.device_get(jax.jit(run)(free))


def exact_normal_draws(seed):
    """Pairs of a parameter and its distance."""
    rng, scale = np.random.default_rng(seed), 6**0.5
    low, high = (3 - EPSILON) / scale, (3 + EPSILON) / scale
    data = stats.truncnorm(low, high, scale=scale).rvs(NUM_CHAINS, random_state=rng)
    return rng.normal(5 / 6 * data, (5 / 6) ** 0.5), np.abs(data - 3)


def evolve_normal(kernel, num_steps):
    """The smaller p-value of the parameter and the distance, and the chains."""
    draws, distances = exact_normal_draws(0)
    moved, chains = step_from(
        kernel, simulators.normal_mean(), draws, distances, EPSILON, num_steps
    )
    assert np.mean(np.abs(moved - draws) > 1e-4) > 0.8
    grid, masses, _ = simulators.normal_mean_posterior(EPSILON)
    return min(
        stats.kstest(np.float64(moved), lambda x: np.interp(x, grid, masses.cumsum())).pvalue,
        stats.ks_2samp(-chains.particles.log_likelihood, exact_normal_draws(1)[1]).pvalue,
    ), chains


def slow_unless(quick, names):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", slow_unless(["simple", "1-hit"], KERNELS))
def test_exact_draws_stay_exact_at_little_surplus(name):
    p_value, chains = evolve_normal(KERNELS[name](WALK), 60 if name == "simple" else 8)
    assert p_value > 1e-3
    run, surplus = chains.counts.evaluations, chains.counts.surplus
    assert run - surplus <= run < 3 * (run - surplus)


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_the_default_proposal_keeps_them_exact(name):
    assert evolve_normal(KERNELS[name](None), 60 if name == "simple" else 8)[0] > 1e-3


@pytest.mark.parametrize("name", slow_unless(["1-hit"], KERNELS))
def test_a_kernel_without_its_prior_ratio_fails_that_test(name, monkeypatch):
    propose = _kernels._Update.propose

    def careless(*inputs):
        proposed, log_ratio = propose(*inputs)
        return proposed, jnp.zeros_like(log_ratio)

    monkeypatch.setattr(_kernels._Update, "propose", careless)
    assert evolve_normal(KERNELS[name](WALK), 60 if name == "simple" else 8)[0] < 1e-6


def test_the_one_hit_kernel_accepts_and_costs_what_the_paper_says():
    starts, epsilon = np.repeat([0.5, 2.0, 3.0, 4.0], NUM_CHAINS // 4), 0.5
    kernel = abc.one_hit(abc.custom_proposal(lambda key, x: 4.5 - x))
    model = simulators.normal_mean()
    moved, chains = step_from(kernel, model, starts, np.zeros(NUM_CHAINS), epsilon, 1)
    here, there = (simulators.hit_probability(x, epsilon) for x in (starts, 4.5 - starts))
    races = np.minimum(1, np.exp((starts**2 - (4.5 - starts) ** 2) / 10))
    either = here + there - here * there
    accepted, expected = (x.reshape(4, -1) for x in (moved != starts, races * there / either))
    error = np.sqrt(np.sum(expected * (1 - expected), axis=1))
    np.testing.assert_array_less(np.abs(np.sum(accepted - expected, axis=1)), 4 * error)
    assert chains.acceptance == pytest.approx(accepted.mean())
    needed = chains.counts.evaluations - chains.counts.surplus
    assert needed == pytest.approx(np.sum(races * (2 - there) / either), rel=0.06)


def test_a_bounded_race_ends_for_particles_that_hit_by_luck():
    starts, kernel = (
        np.repeat([-6.0, 3.0], [10, NUM_CHAINS - 10]),
        _kernels.BoundedRace(WALK, False),
    )
    model = simulators.normal_mean()
    moved, chains = step_from(kernel, model, starts, np.zeros(NUM_CHAINS), EPSILON, 1)
    assert np.all(moved[:10] == -6) and np.mean(moved != starts) > 0.3
    assert chains.counts.evaluations < 10 * kernel.max_trials + 20 * NUM_CHAINS


@pytest.mark.slow
def test_the_limit_of_a_race_keeps_exact_draws_exact(monkeypatch):
    monkeypatch.setattr(_kernels.BoundedRace, "max_trials", 8)
    assert evolve_normal(_kernels.BoundedRace(WALK, False), 20)[0] > 1e-3


def _thin(key, x):
    """Of `count` items, each is seen with probability `share`."""
    return jnp.sum((jax.random.uniform(key, (40,)) < x["share"]) & (jnp.arange(40) < x["count"]))


def _stretch(key, x):
    noise = jax.random.normal(key, (2,))
    count = x["count"] + jnp.round(2 * noise[0]).astype(int)
    return {"count": count, "share": x["share"] * jnp.exp(0.5 * noise[1])}


PROPOSALS = {
    "default": None,
    "tuned, one coordinate": abc.random_walk(one_coordinate=True),
    "given": abc.random_walk({"count": 1.5, "share": 0.2}),
    "given, one coordinate": abc.random_walk({"count": 1.5, "share": 0.2}, one_coordinate=True),
    "custom": abc.custom_proposal(_stretch, lambda x, new: jnp.log(new["share"] / x["share"])),
}


@pytest.mark.parametrize("name", slow_unless(["1-hit"], ["1-hit", "2-hit", "2-hit, many"]))
@pytest.mark.parametrize("proposal", slow_unless(["default"], PROPOSALS))
def test_bounded_and_discrete_parameters_stay_exact(name, proposal):
    rng = np.random.default_rng(0)
    counts, shares = rng.poisson(6, 500_000), rng.beta(2, 3, 500_000)
    hit = rng.binomial(counts, shares) == 1
    counts, shares = counts[hit], shares[hit]
    prior = {"count": dist.Poisson(6.0), "share": dist.Beta(2.0, 3.0)}
    free = {"count": counts[:NUM_CHAINS]}
    free["share"] = sites.unconstrain(prior["share"], jnp.array(shares[:NUM_CHAINS]))
    kernel, model = KERNELS[name](PROPOSALS[proposal]), abc.Model(prior, _thin, 1)
    moved, _ = step_from(kernel, model, free, np.zeros(NUM_CHAINS), 0.0, 12)
    assert np.mean(moved["count"] != free["count"]) > 0.5
    assert np.mean(np.abs(moved["share"] - shares[:NUM_CHAINS]) > 1e-4) > 0.8
    for own, exact in (
        (moved["count"], counts),
        (moved["share"], shares),
        (moved["count"] * moved["share"], counts * shares),
    ):
        assert stats.ks_2samp(own, exact[NUM_CHAINS:], method="asymp").pvalue > 1e-3
