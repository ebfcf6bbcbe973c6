"""Every kernel starts from exact draws, steps, and must stay exact."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax import densities, kernels
from smcjax._core import Population
from smcjax._models import FlatModel, layout_of
from smcjax._models import _sites as sites
from smcjax.kernels import Chains, Stage, _discrete
from smcjax.kernels._local import Phase
from smcjax.paths import Tempered
from tests.support import KEY

NUM_CHAINS = 10_000


def stretch(key, x):
    """Scale the rate, which is not symmetric, and shift the rest, at times out of the support."""
    noise = dict(zip(x, 0.4 * jax.random.normal(key, (len(x),)), strict=True))
    return jax.tree.map(jnp.add, x, noise) | {"rate": x["rate"] * jnp.exp(noise["rate"])}


def redraw(key, x, temperature):
    follower_key, level_key, mode_key = jax.random.split(key, 3)
    precision = 1 + 6 * temperature
    mean = 8 * temperature * x["rate"] / precision
    mode = jnp.where(jax.random.bernoulli(mode_key, 0.3), -1.5, 1.5)
    follower = mean + jax.random.normal(follower_key) / jnp.sqrt(precision)
    return x | {"follower": follower, "level": mode + jax.random.normal(level_key)}


def spread(draws):
    return draws.std(axis=0) / 2


def drift(key, here, scale):
    return (
        here.position + scale**2 * here.gradient / 2 + scale * jax.random.normal(key, scale.shape)
    )


def drift_ratio(here, there, scale):
    def log_q(old, new):
        return -jnp.sum(((new.position - old.position) / scale - scale * old.gradient / 2) ** 2) / 2

    return log_q(there, here) - log_q(here, there)


KERNELS = {
    "random walk": kernels.random_walk(),
    "diagonal random walk": kernels.random_walk(step_size=1.0, preconditioner="diagonal"),
    "mala": kernels.mala(),
    "hmc": kernels.hmc(),
    "fixed hmc": kernels.hmc(step_size=0.5, num_leapfrog_steps=3, preconditioner="diagonal"),
    "copula": kernels.copula(),
    "quasi-random t": kernels.independent(densities.student_t(), quasi_random=True),
    "cycle": kernels.cycle(kernels.random_walk(), kernels.independent(densities.gaussian())),
    "mixture": kernels.mixture(kernels.mala(), kernels.independent(densities.mixture(3))),
    "metropolis": kernels.metropolis(stretch, lambda x, new: jnp.log(new["rate"] / x["rate"])),
    "gibbs": kernels.gibbs(redraw),
    "custom": kernels.custom(drift, drift_ratio, tune=spread, needs_gradient=True),
}
# At temperature one half: a skewed, a bounded and a two-mode marginal, and a correlated one.
MARGINALS = {
    "rate": stats.gamma(3, scale=1 / 2),
    "share": stats.beta(1, 3),
    "level": stats.Mixture([stats.Normal(mu=-1.5), stats.Normal(mu=1.5)], weights=[0.3, 0.7]),
    "follower": stats.norm(scale=0.5),  # less the rate
}


def log_likelihood(x):
    modes = jnp.logaddexp(jnp.log(0.3) - 1.5 * x["level"], jnp.log(0.7) + 1.5 * x["level"])
    follows = x["follower"] ** 2 / 2 - 2 * (x["follower"] - x["rate"]) ** 2
    return 2 * (2 * jnp.log(x["rate"]) - x["rate"] + 2 * jnp.log1p(-x["share"]) + modes + follows)


def step_from(kernel, model, free):
    """Tune to the points, and take 12 steps. Each call compiles afresh, so patches take effect."""

    def run(free):
        particles, _ = model.evaluate(jax.vmap(model.layout.flatten, out_axes=1)(free))
        population = Population.equally_weighted(particles, NUM_CHAINS)
        tuning = kernel.tune(kernel.init(model.layout, NUM_CHAINS), population)
        step = functools.partial(kernel.step, stage=Stage(model, Tempered(jnp.array(0.5))))
        chains = jax.lax.fori_loop(
            0, 12, lambda i, c: step(jax.random.fold_in(KEY, i), c), Chains.start(particles, tuning)
        )
        return model.constrain(chains.particles.point), chains.acceptance

    return jax.jit(run)(free)


def evolve(kernel):
    """The smallest p-value among the marginals after 12 steps, and the acceptance rate."""
    prior = {"rate": dist.Exponential(), "share": dist.Uniform()}
    prior |= {"level": dist.Normal(), "follower": dist.Normal()}
    joint = smcjax.Model(prior, log_likelihood)._joint
    model = FlatModel(joint, layout_of(joint), NUM_CHAINS, kernel.needs_gradient)
    uniforms = np.random.default_rng(0).random((4, NUM_CHAINS))
    draws = {
        name: (law.icdf if name == "level" else law.ppf)(row)
        for (name, law), row in zip(MARGINALS.items(), uniforms, strict=True)
    }
    draws["follower"] += draws["rate"]

    free = {name: sites.unconstrain(prior[name], jnp.array(draws[name])) for name in prior}
    moved, acceptance = jax.device_get(step_from(kernel, model, free))
    assert np.mean(np.abs(moved["level"] - draws["level"]) > 1e-3) > 0.8
    moved["follower"] = moved["follower"] - moved["rate"]
    tests = [stats.kstest(np.float64(moved[name]), law.cdf) for name, law in MARGINALS.items()]
    return min(test.pvalue for test in tests), acceptance


@pytest.mark.parametrize("name", KERNELS)
def test_exact_draws_stay_exact(name):
    p_value, acceptance = evolve(KERNELS[name])
    assert p_value > 1e-4
    assert acceptance == 1 if name == "gibbs" else 0.15 < acceptance < 0.97


def test_a_custom_kernel_without_its_ratio_is_noticed():
    assert evolve(kernels.custom(drift, tune=spread, needs_gradient=True))[0] < 1e-10


def test_a_missing_jacobian_is_noticed(monkeypatch):
    monkeypatch.setattr(sites, "log_jacobians", lambda *args: 0.0)
    assert evolve(kernels.random_walk())[0] < 1e-8


def test_a_missing_proposal_ratio_is_noticed(monkeypatch):
    ratio = Phase.log_ratio_from

    def without_momenta(end, start, target):
        return ratio(dataclasses.replace(end, momentum=start.momentum), start, target)

    monkeypatch.setattr(Phase, "log_ratio_from", without_momenta)
    assert evolve(kernels.mala())[0] < 1e-8
    assert evolve(kernels.metropolis(stretch))[0] < 1e-8


def evolve_integers():
    """The smallest p-value among three counts after 12 steps of the default discrete kernel."""
    rates = np.array([0.5, 3.0, 30.0])
    joint = smcjax.Model(dist.Poisson(rates / 2), lambda n: 2 * n * np.log(2))._joint
    model = FlatModel(joint, layout_of(joint), NUM_CHAINS, with_gradient=False)
    draws, others = np.random.default_rng(0).poisson(rates, (2, NUM_CHAINS, 3))
    moved, _ = jax.device_get(step_from(_discrete.Discrete(), model, jnp.array(draws)))
    assert np.mean(moved != draws) > 0.5
    return stats.ttest_ind(np.c_[moved, moved**2], np.c_[others, others**2]).pvalue.min()


def test_exact_integers_stay_exact():
    assert evolve_integers() > 1e-4


def test_a_lopsided_integer_proposal_is_noticed(monkeypatch):
    propose = _discrete.propose_integers
    monkeypatch.setattr(_discrete, "propose_integers", lambda x, u, *rest: propose(x, u**2, *rest))
    assert evolve_integers() < 1e-8
