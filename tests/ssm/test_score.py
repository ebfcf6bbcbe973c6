"""The gradient of a filter's log-likelihood, against the Kalman filter's."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from smcjax import ssm
from tests.support import KEY, assert_unbiased

slow = pytest.mark.slow
KEYS = jax.random.split(KEY, 30)
GUESS = {"slope": 0.6, "drift": 0.7, "noise": 0.8}


def linear(p):
    return ssm.Model(
        lambda: dist.Normal(0.0, 2 * p["drift"]),
        lambda x, t: dist.Normal(p["slope"] * x, p["drift"]),
        lambda x, t: dist.Normal(x, p["noise"]),
    )


def kalman(y, first, transition, drift, noise):
    """The exact log-likelihood, if the first coordinate is observed."""

    def step(law, y):
        mean, covariance = law
        variance, seen = covariance[0, 0] + noise**2, ~jnp.isnan(y)
        gain, gap = seen * covariance[0] / variance, jnp.where(seen, y, 0) - mean[0]
        mean, covariance = mean + gain * gap, covariance - jnp.outer(gain, covariance[0])
        following = transition @ mean, transition @ covariance @ transition.T + jnp.diag(drift**2)
        return following, seen * dist.Normal(0.0, jnp.sqrt(variance)).log_prob(gap)

    return jax.lax.scan(step, (0 * first, jnp.diag(first**2)), y)[1].sum()


def exact(p, y):
    drift = jnp.array([p["drift"]])
    return kalman(y, 2 * drift, jnp.array([[p["slope"]]]), drift, p["noise"])


@pytest.fixture(scope="module")
def series():
    y = ssm.simulate(KEY, linear({"slope": 0.9, "drift": 1.0, "noise": 1.0}), 100)[1]
    return y.at[40].set(jnp.nan)


def scores(model_at, p, y, **options):
    def estimate(p, key):
        return ssm.particle_filter(key, model_at(p), y, 5000, **options).log_likelihood

    return jax.lax.map(lambda key: jax.grad(estimate)(p, key), KEYS)


def optimal(law, y, t):
    variance = 1 / (1 / law.variance + 1 / 0.64)
    return dist.Normal(variance * (law.mean / law.variance + y / 0.64), jnp.sqrt(variance))


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"proposal": optimal, "ess_fraction": 1.0}, marks=slow),
        pytest.param({"look_ahead": lambda law, y, t: -((y - law.mean) ** 2) / 4}, marks=slow),
    ],
    ids=["bootstrap", "guided", "auxiliary"],
)
def test_the_mean_score_is_within_five_percent(series, options):
    found = jax.tree.map(jnp.mean, scores(linear, GUESS, series, **options))
    chex.assert_trees_all_close(found, jax.grad(exact)(GUESS, series), rtol=0.05)


@slow
@pytest.mark.heavy
def test_the_variance_grows_with_the_length_and_not_its_square():
    p = {"slope": 0.9, "drift": 1.0, "noise": 1.0}
    y = ssm.simulate(KEY, linear(p), 1000)[1]
    short, long = (scores(linear, p, part)["drift"].var() for part in (y[:50], y))
    assert long / short < 20**1.5


@slow
def test_a_deterministic_part_follows_the_parameter():
    def moving(step):
        return ssm.Model(
            lambda: {"place": dist.Normal(), "speed": dist.Normal()},
            lambda x, t: {
                "place": dist.Delta(x["place"] + step * x["speed"]),
                "speed": dist.Normal(0.5 * x["speed"]),
            },
            lambda x, t: dist.Normal(x["place"]),
        )

    def truth(step):
        return kalman(y, jnp.ones(2), jnp.array([[1, step], [0, 0.5]]), jnp.array([0.0, 1.0]), 1.0)

    y = ssm.simulate(KEY, moving(1.0), 10)[1]
    assert_unbiased(scores(moving, 0.7, y), jax.grad(truth)(0.7))


@slow
def test_discrete_states_from_the_first_time_on():
    def chain(p):
        return ssm.Model(
            lambda: dist.Bernoulli(p),
            lambda x, t: dist.Bernoulli(jnp.where(x == 1, p, 0.2)),
            lambda x, t: dist.Normal(2.0 * x),
        )

    def truth(p, y):
        forward = jnp.array([1 - p, p])
        for value in y:
            forward *= jnp.exp(dist.Normal(jnp.array([0.0, 2.0])).log_prob(value))
            forward @= jnp.array([[0.8, 0.2], [1 - p, p]])
        return jnp.log(forward.sum())

    y = [1.8, 2.2, 0.1, 1.5]
    assert_unbiased(scores(chain, 0.6, y), jax.grad(truth)(0.6, y))
    first = jax.grad(lambda p, key: ssm.Filter(chain(p)).init(key, y[0]).log_likelihood)
    assert_unbiased(jax.vmap(first, (None, 0))(0.6, KEYS), jax.grad(truth)(0.6, y[:1]))


class Simulated:
    def __init__(self, mean):
        self.mean = mean

    def sample(self, key):
        return self.mean + 0.7 * jax.random.normal(key)


@slow
def test_a_transition_without_a_density_may_not_hold_the_parameter(series):
    def simulated(noise, slope=0.6):
        sensor = lambda x, t: dist.Normal(x, noise)  # noqa: E731
        return ssm.Model(lambda: dist.Normal(0.0, 1.4), lambda x, t: Simulated(slope * x), sensor)

    truth = jax.grad(exact)(GUESS, series[:10])["noise"]
    assert_unbiased(scores(simulated, 0.8, series[:10]), truth)
    with pytest.raises(TypeError, match="no log_prob"):
        scores(lambda slope: simulated(0.8, slope), 0.6, series)


@slow
def test_a_support_that_moves_is_refused():
    def boxed(width, drift):
        sensor = lambda x, t: dist.Uniform(x - width, x + width)  # noqa: E731
        model = ssm.Model(dist.Normal, lambda x, t: dist.Normal(x, drift), sensor)
        return ssm.particle_filter(KEY, model, [0.3, 0.8, 0.1]).log_likelihood

    assert np.isfinite(jax.grad(boxed, 1)(1.0, 1.0))
    assert np.isnan(jax.jit(jax.grad(boxed))(1.0, 1.0))
    with pytest.raises(ValueError, match="moves with the parameter"):
        jax.grad(boxed)(1.0, 1.0)


def switching(threshold):
    return ssm.Model(
        lambda: {"high": dist.Delta(jnp.array(0)), "v": dist.Normal()},
        lambda x, t: {
            "high": dist.Delta((x["v"] > threshold).astype(int)),
            "v": dist.Normal(2.0 * x["high"] - 1),
        },
        lambda x, t: dist.Normal(x["v"]),
    )


def bounded_at_first(high):
    first, sensor = dist.Uniform(0.0, high), lambda x, t: dist.Normal(x, 0.3)
    return ssm.Model(lambda: first, lambda x, t: Simulated(x), sensor)


@slow
@pytest.mark.parametrize("model_at", [switching, bounded_at_first])
def test_an_edge_is_found_behind_a_point_mass_or_where_paths_have_merged(model_at):
    y = np.sin(np.arange(200.0))
    with pytest.raises(ValueError, match="moves with the parameter"):
        jax.grad(lambda a: ssm.particle_filter(KEY, model_at(a), y).log_likelihood)(0.5)


def counted(share):
    def transition(x, t):
        return ssm.simulated(dist.Binomial(x, 0.9).sample)

    first = lambda: dist.Delta(jnp.round(1000 * share).astype(int))  # noqa: E731
    return ssm.Model(first, transition, lambda x, t: dist.Poisson(x + 1.0))


def rounded_inside(share):
    sensor = lambda x, t: dist.Normal(x + jnp.round(1000 * share), 100.0)  # noqa: E731
    return ssm.Model(dist.Normal, lambda x, t: dist.Normal(x), sensor)


def simulated_from_a_count(share, at_first=True):
    def law(rounds):
        count = jnp.round(1000 * share).astype(int) if rounds else 500
        return ssm.simulated(dist.Binomial(count, 0.9).sample)

    sensor = lambda x, t: dist.Poisson(x + 1.0)  # noqa: E731
    return ssm.Model(lambda: law(at_first), lambda x, t: law(not at_first), sensor)


@pytest.mark.parametrize(
    "model_at",
    [
        counted,
        simulated_from_a_count,
        pytest.param(lambda share: simulated_from_a_count(share, False), marks=slow),
        pytest.param(rounded_inside, marks=slow),
    ],
)
def test_a_parameter_that_is_rounded_is_refused(model_at):
    with pytest.raises(ValueError, match="is rounded"):
        jax.grad(lambda a: ssm.particle_filter(KEY, model_at(a), [480, 450]).log_likelihood)(0.5)


DOUBLED = jax.custom_vjp(lambda a: 2 * a)
DOUBLED.defvjp(lambda a: (2 * a, None), lambda _, x: (2 * x,))


@slow
@pytest.mark.parametrize(
    ("doubled", "truth"), [(DOUBLED, 2), (lambda a: 2 * jax.lax.stop_gradient(a), 0)]
)
def test_a_derivative_of_the_users_own(doubled, truth):
    def log_likelihood(shift):
        sensor = lambda x, t: dist.Normal(doubled(shift), 1.0)  # noqa: E731
        model = ssm.Model(dist.Normal, lambda x, t: dist.Normal(x), sensor)
        return ssm.particle_filter(KEY, model, [3.0]).log_likelihood

    assert jax.grad(log_likelihood)(1.0) == pytest.approx(truth, abs=1e-4)


def stepped(model, y):
    tracker = ssm.Filter(model, 50)
    return tracker.step(tracker.init(KEY, y[0]), y[1]).log_likelihood


def smoothed(model, y):
    return ssm.smooth(KEY, ssm.particle_filter(KEY, model, y, history=True)).sum()


@pytest.mark.parametrize(
    "read",
    [
        lambda model, y: ssm.particle_filter(KEY, model, y).means.sum(),
        stepped,
        smoothed,
        lambda model, y: ssm.sample_paths(KEY, model, y).means.sum(),
    ],
    ids=["means", "step", "smooth", "paths"],
)
def test_nothing_else_is_differentiated(read):
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda p: read(linear(p), [0.3, 0.8])), GUESS)


@slow
def test_a_function_that_only_reads_the_particles_is_differentiated_as_usual():
    def total(scale):
        model = linear(GUESS)
        filtered = ssm.particle_filter(KEY, model, [0.3, 0.8], fn=lambda x: scale * x)
        chain = ssm.sample_paths(KEY, model, [0.3, 0.8], keep=lambda path: scale * path)
        return filtered.means.sum() + chain.paths.mean()

    np.testing.assert_allclose(jax.jacfwd(total)(2.0), total(1.0), rtol=1e-4)
