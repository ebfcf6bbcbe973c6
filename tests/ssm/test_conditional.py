"""Conditional and replica conditional SMC: exact draws must stay exact."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal, special, stats

from benchmarks.problems import series
from smcjax import SamplingError, SamplingWarning, ssm
from smcjax.ssm import _mixture, _replicas, _scan, _sweeps
from tests.ssm.series_models import (
    EXACT,
    NOISE,
    PATHS,
    READINGS,
    SENSOR,
    SIGNALS,
    SLOPES,
    optimal_proposal,
    path_masses,
    random_walk,
    turning,
    two_states,
    without_density,
)
from tests.support import KEY, assert_unbiased

COUNT = 100_000


def tilted(law, hint, t, stay):
    return dist.Bernoulli(0.2 + 0.5 * jnp.mean(hint))


VARIANTS = {
    "plain": {},
    "guided": {"proposal": tilted},
    "two replicas": {"num_replicas": 2},
    "three replicas": {"num_replicas": 3},
    "predictive": {"num_replicas": 3, "predictive": lambda t, stay: dist.Bernoulli(0.1 + t / 4)},
    "widened": {"num_replicas": 3, "look_ahead_power": 0.3},
    "own proposal": {"num_replicas": 2, "replica_proposal": tilted},
    "guided replicas": {"num_replicas": 2, "proposal": tilted},
    "mixed": {"num_replicas": 3, "num_plain": 2},
    "all plain": {"num_replicas": 2, "num_plain": 2},
}
QUICK = [("plain", "ancestor", 2), ("predictive", "backward", 2)]
CASES = [
    pytest.param(
        name, method, size, marks=[] if (name, method, size) in QUICK else pytest.mark.slow
    )
    for name in VARIANTS
    for method, size in [("backward", 2), ("backward", 3), ("ancestor", 2), ("genealogy", 3)]
]


def swept(model, observations, starts, size, **options):
    def run(key, start):
        return ssm.sample_paths(key, model, observations, size, 1, start=start, **options).last

    keys = jax.random.split(KEY, len(starts))
    return np.asarray(jax.jit(lambda *x: jax.lax.map(lambda y: run(*y), x))(keys, starts))


def p_value(size, model=None, masses=None, **options):
    """Of the joint law of the first and the last replica, after one sweep from exact draws."""
    masses = path_masses() if masses is None else masses
    shares, shape = masses / masses.sum(), (COUNT, options.get("num_replicas", 1))
    before = np.random.default_rng(0).choice(8, shape, p=shares)
    after = swept(model or two_states(), SIGNALS, PATHS[before], size, **options) @ [4, 2, 1]
    assert np.all(np.mean(after != before, axis=0) > 0.05)
    cells, shares = after[:, 0], shares
    if shape[1] > 1:
        cells, shares = 8 * cells + after[:, -1], np.outer(shares, shares).ravel()
    counts = np.bincount(cells, minlength=shares.size)
    assert not counts[shares == 0].any()
    common = COUNT * shares > 5
    expected = shares[common] / shares[common].sum() * counts[common].sum()
    return stats.chisquare(counts[common], expected).pvalue


@pytest.mark.parametrize(("name", "method", "size"), CASES)
def test_one_sweep_keeps_every_path_probability(name, method, size):
    assert p_value(size, method=method, **VARIANTS[name]) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["backward", "ancestor", "genealogy"])
def test_a_look_ahead_of_zero_loses_no_path(method):
    """State 1 is never left, so a replica in state 0 cannot have come from it."""
    model = ssm.Model(
        lambda: dist.Categorical(jnp.array([0.5, 0.5])),
        lambda x, t: dist.Categorical(logits=jnp.log(jnp.array([[0.6, 0.4], [0.0, 1.0]]))[x]),
        lambda x, t: dist.Bernoulli(0.2 + 0.6 * x),
    )
    assert p_value(3, model, path_masses((0.6, 1.0)), num_replicas=2, method=method) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["reference weight", "backward weights", "sees itself"])
def test_broken_kernels_fail_that_test(fault, monkeypatch):
    weigh, informed = _scan._weigh, _replicas.Replica.informed
    if fault == "reference weight":
        monkeypatch.setattr(_scan, "_weigh", lambda old, new: weigh(old, new.at[0].set(0)))
    elif fault == "backward weights":
        monkeypatch.setattr(_replicas.Filtering, "log_link", lambda *_: jnp.zeros(()))
    else:

        def careless(key, process, steps, path, *options):
            return sweep(key, process, informed(process, steps, path[None]), path, *options)

        sweep = _sweeps.sweep
        monkeypatch.setattr(_sweeps, "sweep", careless)
    jax.clear_caches()
    try:
        assert p_value(2, num_replicas=2) < 1e-8
    finally:
        jax.clear_caches()


def exact_turning_draws(shape):
    """Whole paths, drawn backward from the Kalman filter."""
    rng, (means, covariances) = np.random.default_rng(0), EXACT.filtered
    paths = [rng.multivariate_normal(means[-1], covariances[-1], shape)]
    for mean, covariance, slope in zip(
        means[-2::-1], covariances[-2::-1], SLOPES[:0:-1], strict=True
    ):
        gain = np.linalg.solve(slope @ covariance @ slope.T + NOISE, slope @ covariance).T
        noise = rng.multivariate_normal([0, 0], covariance - gain @ slope @ covariance, shape)
        paths.append(mean + (paths[-1] - slope @ mean) @ gain.T + noise)
    return np.stack(paths[::-1], axis=-2)


def kalman_predictive(t, slopes):
    return dist.MultivariateNormal(*(jnp.array(x)[t] for x in EXACT.predicted))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"num_replicas": 1, "proposal": optimal_proposal},
        {"num_replicas": 2},
        {"num_replicas": 2, "method": "ancestor"},
        {"num_replicas": 3, "look_ahead_power": 0.3},
        {"num_replicas": 4, "predictive": kalman_predictive},
    ],
)
def test_gaussian_paths_stay_exact(options):
    before = exact_turning_draws((20_000, options["num_replicas"]))
    after = swept(turning(), READINGS, before, 4, **options)
    assert np.all(np.mean(np.abs(after - before) > 1e-4, axis=0) > 0.05)
    means, covariances = EXACT.smoothed
    gaps = after - means
    assert_unbiased(gaps.mean(axis=1), 0)
    assert_unbiased((gaps[..., None] * gaps[..., None, :]).mean(axis=1), covariances)
    if options["num_replicas"] > 1:
        assert_unbiased(gaps[:, 0] * gaps[:, 1], 0)


@pytest.mark.parametrize("time", [0, 2])
def test_the_mixture_is_the_transition_times_the_look_ahead(time):
    rng, log_odds = np.random.default_rng(0), np.log([0.2, 0.5, 0.3])
    others, mean = rng.normal(size=(6, 3, 2)), np.array([0.3, -1.0])

    @jax.jit
    def run():
        gains = jax.tree.map(
            lambda x: x[time], _mixture.gains_for(turning()._source, jnp.array(others))
        )
        mixture = _mixture.ReplicaProposal(mean, (2,), gains, log_odds)
        draws = jax.vmap(mixture.sample)(jax.random.split(KEY, 5000))
        return draws, jax.vmap(mixture.log_prob)(draws)

    draws, log_density = map(np.float64, run())
    spread, slope, following = NOISE * (1 if time else 2), SLOPES[time + 1], others[time + 1]
    ahead = stats.multivariate_normal(cov=NOISE).logpdf(following - (draws @ slope.T)[:, None])
    total = stats.multivariate_normal(slope @ mean, slope @ spread @ slope.T + NOISE).logpdf(
        following
    )
    exact = stats.multivariate_normal(mean, spread).logpdf(draws) - special.logsumexp(
        total + log_odds
    )
    np.testing.assert_allclose(
        log_density, exact + special.logsumexp(ahead + log_odds, 1), atol=1e-3
    )
    narrow = stats.multivariate_normal(draws.mean(axis=0), SENSOR / 4).logpdf(draws)
    assert_unbiased(np.exp(narrow - log_density), 1)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("num_replicas", [1, 2])
def test_long_runs_agree_with_the_kalman_smoother(num_replicas):
    model = series.linear_gaussian()
    observations = np.asarray(ssm.simulate(KEY, model, 60)[1])

    def run(key):
        return ssm.sample_paths(key, model, observations, 100, 200, num_replicas, keep=lambda _: ())

    means = jax.lax.map(run, jax.random.split(KEY, 30)).means.mean(axis=1)
    misses = np.abs(means.mean(axis=0) - series.linear_gaussian_answer(observations).smoothed[0])
    assert np.mean(misses < 2 * means.std(axis=0, ddof=1) / np.sqrt(30)) >= 0.9


@pytest.mark.slow
def test_thinning_summaries_and_schedules():
    def run(**options):
        options |= {"num_plain": 2, "plain_every": 5}
        return ssm.sample_paths(KEY, random_walk(), [1.0, 0.0, 2.0], 20, 200, 3, **options)

    whole, thinned = run(), run(thin=30, keep=lambda path: path[-1])
    np.testing.assert_allclose(thinned.paths, whole.paths[np.r_[29:200:30, 199], :, -1], atol=1e-5)
    np.testing.assert_allclose(thinned.means, whole.paths.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(thinned.variances, whole.paths.var(axis=0), atol=1e-4)
    moved = np.mean(np.diff(whole.paths, axis=0) != 0, axis=0)
    np.testing.assert_allclose(whole.update_rate, moved, atol=0.01)
    assert moved[0].min() > 0.5 and 0.1 < moved[1:].min() <= moved[1:].max() <= 0.2


class Coasting:
    """A noisy velocity, and a position that follows it. The density knows only the first."""

    def __init__(self, x):
        self.position, self.velocity = x[0], dist.Normal(x[1])

    def sample(self, key):
        velocity = self.velocity.sample(key)
        return jnp.stack([self.position + velocity, velocity])

    def log_prob(self, value):
        return self.velocity.log_prob(value[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor mixing")
@pytest.mark.parametrize("options", [{}, {"method": "ancestor"}, {"num_replicas": 2}])
def test_a_position_follows_its_velocity(options):
    model = ssm.Model(
        lambda: (dist.Normal(), dist.Normal()),
        lambda x, t: (dist.Delta(x[0] + 0.1 * x[1]), dist.Normal(x[1])),
        lambda x, t: dist.Normal(x[0]),
    )
    result = ssm.sample_paths(KEY, model, np.arange(8.0) / 4, 50, 100, **options)
    position, velocity = result.paths
    np.testing.assert_allclose(np.diff(position), 0.1 * velocity[..., :-1], atol=1e-5)
    assert result.update_rate.min() > 0.2
    assert ssm.sample_paths(KEY, model, np.zeros(8), 50, 1, start=result, **options).ok
    with pytest.raises(SamplingError, match="transition rules out"):
        ssm.sample_paths(KEY, model, np.zeros(8), 50, 1, start=result.last[::-1], **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["backward", "ancestor"])
@pytest.mark.parametrize(
    "transition",
    [Coasting, lambda x: dist.Normal(x.at[0].add(x[1]), np.r_[0.0, 1.0], validate_args=False)],
)
def test_a_density_that_hides_the_dynamics_is_refused(transition, method):
    model = ssm.Model(
        lambda: dist.Normal(jnp.zeros(2)),
        lambda x, t: transition(x),
        lambda x, t: dist.Normal(x[0]),
    )
    with pytest.raises(SamplingError, match="deterministic"):
        ssm.sample_paths(KEY, model, np.zeros(5), 20, 10, method=method)
    with pytest.raises(SamplingError, match="deterministic"):
        ssm.smooth(KEY, ssm.particle_filter(KEY, model, np.zeros(5), history=True))


@pytest.mark.slow
def test_a_chain_that_is_stuck_says_so():
    with pytest.warns(SamplingWarning, match="Poor mixing"):
        ssm.sample_paths(KEY, without_density(), np.zeros(200), 5, 100, method="genealogy")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (random_walk(), {"start": np.zeros(4)}, "a reference path has shape (3,), or (1, 3)"),
        (two_states(), {"start": np.full(3, 0.5)}, "cast it to int32"),
        (without_density(), {}, "need the transition density"),
        (random_walk(), {"num_particles": 1}, "at least 2"),
        (random_walk(), {"num_plain": 2}, "more than num_replicas"),
        (random_walk(), {"replica_proposal": tilted}, "num_replicas of at least 2"),
        (random_walk(), {"plain_every": 2}, "mix of replicas"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        ssm.sample_paths(KEY, model, SIGNALS, **options)


def test_the_autocorrelation_time_sees_slow_runs_and_runs_that_disagree():
    noise = np.random.default_rng(0).normal(size=(20_000, 4))
    draws = [noise, signal.lfilter([1], [1, -0.8], noise, axis=0), noise + np.arange(4), 0 * noise]
    fast, slow, apart, stuck = ssm.autocorrelation_time(np.stack(draws, axis=-1)).tolist()
    assert (fast, slow) == pytest.approx((1, 9), rel=0.1)
    assert apart > 10_000 and stuck == np.inf
