"""Models and statistical assertions that several test files use."""

import contextlib
import functools
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from smcjax._backend import on_numpy
from smcjax._core import Particles, Population
from smcjax._models import Layout, Site
from smcjax._sampler import Algorithm
from smcjax.kernels import Kernel, Stage
from smcjax.moves import Transition
from smcjax.paths import Tempered
from smcjax.ssm._scan import Scan

KEY = jax.random.key(0)
PLAIN = {"kernel": smcjax.kernels.hmc(), "refine": False}  # compiles twice as fast as the default
WALK = {"kernel": smcjax.kernels.random_walk(), "refine": False}  # and this faster still
GAUSSIAN_LOG_EVIDENCE = -0.25 - np.log(4 * np.pi) / 2


# `way(function)` runs code that is written for both.
both_ways = pytest.mark.parametrize(
    "way", [jax.jit, lambda function: functools.partial(on_numpy, function)], ids=["jax", "numpy"]
)


def normal_terms(x, y, scale=1.0):
    return -0.5 * ((y - x) / scale) ** 2 - jnp.log(scale) - np.log(2 * np.pi) / 2


def gaussian(y=1.0, scale=1.0, location=0.0, offset=0.0, nan_below=-np.inf, inf_above=np.inf):
    """x ~ N(location, 1) and y ~ N(x, scale^2). By default the posterior is N(0.5, 0.5).

    Every argument is data, so all variants share one compiled sampler.
    """
    args = y, scale, offset, nan_below, inf_above
    return smcjax.Model(dist.Normal(location, 1.0), _gaussian_log_likelihood, args)


def _gaussian_log_likelihood(x, y, scale, offset, nan_below, inf_above):
    value = normal_terms(x, y, scale) + offset
    return jnp.where(x < nan_below, jnp.nan, jnp.where(x > inf_above, jnp.inf, value))


def gaussian_copies(count, scale=1.0):
    """Independent copies of `gaussian`, and their log evidence."""
    model = smcjax.Model(dist.Normal(jnp.zeros(count)), normal_terms, (1.0, scale))
    return model, count * float(normal_terms(0.0, 1.0, np.hypot(1, scale)))


def fitted(family, points, log_weights=None, bounded=False):
    """A density fitted to the columns of `points`."""
    dimension, size = points.shape
    layout = Layout(None, (Site("x", (dimension,), bounded=bounded),))
    log_weights = jax.nn.log_softmax(np.zeros(size) if log_weights is None else log_weights)
    population = Population(Particles(jnp.array(points), *jnp.zeros((2, size))), log_weights, size)
    return _fit(family, population, layout)


@functools.partial(jax.jit, static_argnames="layout")
def _fit(family, population, layout):
    return family.init(layout, population.size).refit(population)


def many_runs(model, count, *args, **options):
    """A batch of independent runs."""
    return jax.vmap(smcjax.Sampler(model, *args, **options).run)(jax.random.split(KEY, count))


def mesh_of(*shape):
    """A mesh of the virtual devices that conftest.py asks for."""
    return jax.make_mesh(shape, tuple("xy")[: len(shape)], devices=jax.devices("cpu"))


def z_scores(samples, truth):
    """How many standard errors the mean of independent samples lies from the truth."""
    samples = np.asarray(samples, np.float64)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return np.abs(samples.mean(axis=0) - truth) / error


def assert_identical(first, second):
    for one, other in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        np.testing.assert_array_equal(one, other)


def assert_unbiased(samples, truth):
    np.testing.assert_array_less(z_scores(samples, truth), 4)


def assert_evidence(result, truth, max_se=0.1):
    """One run is within four of its own standard errors, and these are small."""
    assert result.log_evidence_se < max_se
    assert abs(result.log_evidence - truth) < 4 * result.log_evidence_se + _rounding(truth)


def assert_mean(result, truth, fn=None, max_se=0.02):
    """As `assert_evidence`, for the posterior mean of `fn`."""
    error = np.asarray(result.mean_se(fn))
    np.testing.assert_array_less(error, max_se)
    miss = np.abs(np.asarray(result.mean(fn), np.float64) - truth)
    np.testing.assert_array_less(miss, 4 * error + _rounding(truth))


def _rounding(truth):
    """References have four decimals, and estimates have 32 bits."""
    return 5e-5 + 2e-7 * np.abs(truth)


@contextlib.contextmanager
def compilations():
    """Collect an entry for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def nothing_new():
    """Neither loop is traced again, and XLA compiles nothing."""
    with pytest.MonkeyPatch.context() as patch, compilations() as seen:
        patch.setattr(Algorithm, "step", chex.assert_max_traces(Algorithm.step, n=0))
        patch.setattr(Scan, "advance", chex.assert_max_traces(Scan.advance, n=0))
        yield
    assert not seen


def transition_of(function):
    """A transition whose kernel is `function(key, chains)`."""

    @jax.tree_util.register_static
    class Given(Kernel):
        def step(self, key, chains, stage):
            return function(key, chains)

    return Transition(Given(), None, Stage(None, Tempered(jnp.ones(()))))


def both_moves(num_chains=50):
    """Run a test with each move: standard SMC only among the long runs."""
    waste_free = pytest.param(smcjax.moves.waste_free(num_chains), id="waste-free")
    standard = pytest.param(smcjax.moves.resample_move(20), id="standard", marks=pytest.mark.slow)
    return pytest.mark.parametrize("move", [waste_free, standard])


def assert_honest(estimates, errors, truth):
    """Over independent runs, the misses in units of each run's own error have variance about 1."""
    misses = (np.asarray(estimates, np.float64) - truth) / errors
    assert 0.5 < np.sqrt(np.mean(misses**2)) < 1.4


# x ~ Gamma(2, 1) and Poisson counts. The posterior is a Gamma, skewed on either scale.
COUNTS = np.array([0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0])
SKEWED_MEAN, SKEWED_LOG_EVIDENCE = 3 / 9, np.log(2 / 9**3)


def skewed(counts=COUNTS):
    return smcjax.Model(dist.Gamma(2.0, 1.0), _poisson_terms, (counts,))


def _poisson_terms(rate, counts):
    return counts * jnp.log(rate) - rate - jax.scipy.special.gammaln(counts + 1)


def pilot_of(sampler):
    """A run to freeze, which need not be free of doubt."""
    with warnings.catch_warnings(action="ignore", category=smcjax.SamplingWarning):
        return sampler.run(jax.random.key(1))


def frozen_runs(model, count=20_000, num_stages=None, **options):
    """A batch of frozen runs of 16 particles, tuned on 400."""
    sampler = smcjax.Sampler(model, 400, refine=False, **options)
    frozen = sampler.frozen(pilot_of(sampler), 16, num_stages=num_stages)
    return jax.vmap(frozen.run)(jax.random.split(KEY, count))


def evidence_ratios(runs, log_evidence):
    """Each run's Z over the true one."""
    return np.exp(np.asarray(runs.log_evidence, np.float64) - log_evidence)
