"""The gradient of log Z, against exact ones."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import smcjax
from tests.support import KEY, WALK, assert_unbiased, compilations, mesh_of, normal_terms

slow = pytest.mark.slow
X = np.linspace(-1, 2, 12)
Y = 3 + 2 * X + np.sin(7 * X)
HYPER = {"location": 0.5, "scale": 1.2, "noise": 1.5}


def regression(h, y=Y):
    """One parameter is the prior's, one is passed, and one is closed over."""
    prior = dist.Normal(h["location"], h["scale"]).expand([2])
    return smcjax.Model(prior, lambda b, y: normal_terms(b[0] + b[1] * X, y, h["noise"]), (y,))


def as_numpyro(h, y=Y):
    def model(y):
        b = numpyro.sample("b", dist.Normal(h["location"], h["scale"]).expand([2]))
        numpyro.sample("y", dist.Normal(b[0] + b[1] * X, h["noise"]), obs=y)

    return smcjax.from_numpyro(model, y)


def exact(h, y=Y, count=12):
    x = X[:count]
    covariance = h["scale"] ** 2 * (1 + np.outer(x, x)) + h["noise"] ** 2 * jnp.eye(count)
    return dist.MultivariateNormal(h["location"] * (1 + x), covariance).log_prob(y[:count])


def run(h, key=KEY, model=regression, **options):
    return smcjax.sample(key, model(h), **(options or WALK))


def assert_close(found, truth):
    chex.assert_trees_all_close(found, truth, rtol=0.05)


class TestLinearGaussian(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_gradient_is_within_five_percent(self):
        gradient = self.variant(jax.grad(lambda h: run(h).log_evidence))
        assert_close(gradient(HYPER), jax.grad(exact)(HYPER))


@slow
def test_the_value_is_the_plain_runs_and_new_parameters_compile_nothing():
    both = jax.value_and_grad(lambda h: run(h).log_evidence)
    np.testing.assert_allclose(both(HYPER)[0], run(HYPER).log_evidence, atol=1e-4)
    with compilations() as seen:
        both(HYPER | {"noise": 1.3})
    assert not seen


@slow
@pytest.mark.parametrize("model", [regression, as_numpyro])
def test_the_default_sampler_and_the_data(model):
    def evidence(h, y):
        return smcjax.sample(KEY, model(h, y)).log_evidence

    found, truth = (jax.grad(f, (0, 1))(HYPER, Y) for f in (evidence, exact))
    assert_close(found[0], truth[0])
    np.testing.assert_allclose(found[1], truth[1], atol=0.02)


@slow
def test_every_order_of_transformations():
    keys, truth = jax.random.split(KEY, 3), jax.grad(exact)(HYPER)

    def evidence(h, key=KEY):
        return run(h, key).log_evidence

    each = jax.vmap(jax.grad(evidence), (None, 0))(HYPER, keys)
    assert_close(jax.tree.map(jnp.mean, each), truth)
    for mean in (
        lambda h: jax.vmap(lambda key: run(h, key))(keys).log_evidence.mean(),
        lambda h: jax.lax.map(lambda key: run(h, key), keys).log_evidence.mean(),
        lambda h: smcjax.pool(jax.vmap(lambda key: run(h, key))(keys)).log_evidence,
        lambda h: jax.jit(run)(h).smc_log_evidence,
        lambda h: (
            jax.jit(lambda model: smcjax.sample(KEY, model, **WALK))(regression(h)).log_evidence
        ),
    ):
        assert_close(jax.grad(mean)(HYPER), truth)
    assert_close(jax.jacfwd(evidence)(HYPER), truth)
    assert np.isnan(jax.hessian(evidence)(HYPER)["noise"]["noise"])


@slow
def test_a_loop_of_ones_own():
    def evidence(h):
        sampler = smcjax.Sampler(regression(h), **WALK)
        state = jax.lax.while_loop(lambda s: ~sampler.done(s), sampler.step, sampler.init(KEY))
        return sampler.result(state).log_evidence

    assert_close(jax.grad(evidence)(HYPER), jax.grad(exact)(HYPER))


@slow
@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"start": "laplace"}, 12),
        ({"mesh": mesh_of(2)}, 12),
        ({"chunk_size": 300}, 12),
        ({"path": smcjax.paths.data_tempering(3, num_observations=8)}, 8),
    ],
    ids=["laplace", "mesh", "chunks", "data"],
)
def test_other_parts(options, count):
    found = jax.grad(lambda h: run(h, **WALK, **options).log_evidence)(HYPER)
    assert_close(found, jax.grad(exact)(HYPER, count=count))


@slow
def test_the_final_temperature_and_a_rare_event():
    model = smcjax.Model(dist.Normal(), lambda x: -(x**2) / 2)

    def tempered(t):
        return smcjax.sample(KEY, model, path=smcjax.paths.tempering(final=t), **WALK).log_evidence

    def tail(shift, threshold):
        model = smcjax.Model(dist.Normal(shift), lambda x: x)
        return smcjax.sample(KEY, model, path=smcjax.paths.levels(threshold), **WALK).log_evidence

    assert_close(jax.grad(tempered)(3.0), -1 / 8)
    assert_close(jax.grad(tail)(0.0, 3.0), jax.grad(jax.scipy.special.log_ndtr)(-3.0))
    with pytest.raises(ValueError, match="support"):
        jax.grad(tail, 1)(0.0, 3.0)


@slow
def test_frozen_runs_give_an_unbiased_gradient_of_z():
    def evidences(noise):
        sampler = smcjax.Sampler(regression(HYPER | {"noise": noise}), 2000, **WALK)
        frozen = sampler.frozen(sampler.run(KEY), 200)
        runs = jax.vmap(frozen.run)(jax.random.split(KEY, 400))
        return jnp.exp(runs.log_evidence - exact(HYPER))

    assert_unbiased(jax.jacfwd(evidences)(1.5), jax.grad(exact)(HYPER)["noise"])


@slow
@pytest.mark.parametrize(
    "read",
    [lambda r: r.mean()[0], lambda r: r.log_evidence_se, lambda r: r.history.log_evidence[0]],
)
def test_nothing_else_is_differentiated(read):
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda h: read(run(h)))(HYPER)
    assert np.isnan(jax.jacfwd(lambda h: read(run(h)))(HYPER)["noise"])


def cut(wall, step, shift, drop=0.5):
    def log_likelihood(x):
        inside = normal_terms(x, shift) - drop * (x > step)
        return jnp.where(x > wall, inside, -jnp.inf)

    return smcjax.sample(KEY, smcjax.Model(dist.Normal(), log_likelihood), **WALK).log_evidence


@slow
@pytest.mark.parametrize("moved", [0, 1], ids=["wall", "step"])
def test_an_edge_that_moves_is_refused(moved):
    with pytest.raises(ValueError, match="moves with the parameter"):
        jax.grad(cut, moved)(0.0, 1.0, 2.0)


@slow
def test_under_jit_it_is_nan_and_an_edge_that_stays_does_no_harm():
    assert np.isnan(jax.jit(jax.grad(cut))(0.0, 1.0, 2.0))
    x = np.linspace(0, 8, 8001)
    weights = np.exp(normal_terms(x, 0.0) + normal_terms(x, 2.0) - 0.5 * (x > 1))
    assert_close(jax.grad(cut, 2)(0.0, 1.0, 2.0), np.average(x - 2, weights=weights))


@slow
def test_the_bounds_of_a_numpyro_prior_may_move():
    def evidence(high):
        model = smcjax.Model(dist.Uniform(0.0, high), lambda x: normal_terms(x, 3.0))
        return smcjax.sample(KEY, model, **WALK).log_evidence

    def truth(high):
        return jnp.log((jax.scipy.special.ndtr(high - 3) - jax.scipy.special.ndtr(-3.0)) / high)

    assert_close(jax.grad(evidence)(1.5), jax.grad(truth)(1.5))


@slow
def test_only_the_prior_of_an_estimated_or_hosted_likelihood():
    def estimate(key, x, y):
        return jax.nn.logsumexp(normal_terms(x + jax.random.normal(key, (30,)), y), b=1 / 30)

    def estimated(location, y):
        model = smcjax.from_estimator(dist.Normal(location), estimate, (y,))
        return smcjax.sample(KEY, model, **WALK).log_evidence

    def hosted(location):
        likelihood = smcjax.on_host(lambda x: -((x - 3) ** 2) / 4, batched=True)
        return smcjax.sample(KEY, smcjax.Model(dist.Normal(location), likelihood), **WALK)

    assert_close(jax.grad(estimated)(0.0, 3.0), 1.0)
    assert_close(jax.grad(lambda a: hosted(a).log_evidence)(0.0), 1.0)
    with pytest.raises(TypeError, match="estimated likelihood"):
        jax.grad(estimated, 1)(0.0, 3.0)


@slow
def test_a_likelihood_with_a_while_loop():
    def evidence(y):
        def log_likelihood(x):
            total = jax.lax.while_loop(lambda c: c[0] < 4, lambda c: (c[0] + 1, c[1] + y), (0, 0.0))
            return normal_terms(x, total[1])

        return smcjax.sample(KEY, smcjax.Model(dist.Normal(), log_likelihood), **WALK).log_evidence

    assert_close(jax.grad(evidence)(0.5), -4.0)


@slow
def test_abc_is_refused():
    def evidence(shift):
        model = smcjax.abc.Model(dist.Normal(shift), lambda k, x: x + jax.random.normal(k), 1.0)
        return smcjax.abc.sample(KEY, model, 0.5).log_evidence

    with pytest.raises(TypeError, match="log_evidence of a run cannot be differentiated"):
        jax.grad(evidence)(0.0)
