"""At random points, the log density and the sites are those that NumPyro gives its own samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import constraints, transforms
from numpyro.infer import reparam
from numpyro.infer.util import constrain_fn, potential_energy

import smcjax
from smcjax._models import layout_of
from tests.support import KEY, WALK, assert_evidence, assert_mean, z_scores

Y, ONES = np.array([0.3, -1.0, 2.0]), np.ones(3)
COVARIANCE = np.eye(3) + 0.5


def assert_agrees(model):
    joint, rng = smcjax.from_numpyro(model)._joint, np.random.default_rng(0)
    free = {name: 0.7 * rng.normal(size=(3, *x)) for name, x in layout_of(joint).shapes.items()}
    keyed = handlers.substitute(
        model, substitute_fn=lambda site: KEY if site["type"] == "prng_key" else None
    )

    def both(joint, free):
        own = -potential_energy(keyed, (), {}, free), constrain_fn(keyed, (), {}, free, True)
        back = joint.unconstrain(joint.latent(free)[0])
        log_prior, terms = joint.log_terms(free)
        ours = sum(joint.log_densities(free)), joint.constrain(free)
        return (ours, log_prior + terms.sum(), back), (own, own[0], free)

    ours, own = jax.jit(jax.vmap(both, (None, 0)))(joint, free)
    assert np.isfinite(own[1]).all()
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-3, 1e-3), ours, own)


def hierarchy():
    centre, scale = sample("centre", dist.Normal(0, 2)), sample("scale", dist.HalfNormal())
    with numpyro.plate("groups", 3):
        effect = sample("effect", dist.Normal(centre, scale))
        sample("y", dist.Normal(numpyro.deterministic("twice", 2 * effect)), obs=Y)


def dependent_support():
    top = sample("top", dist.Exponential())
    sample("y", dist.Normal(sample("x", dist.Uniform(-top, top))), obs=Y)


def scanned():
    scale = sample("scale", dist.LogNormal())

    def step(last, y):
        new = sample("x", dist.TruncatedNormal(0.9 * last, scale, low=last - 1))
        sample("y", dist.Normal(new), obs=y)
        return new, numpyro.deterministic("gap", new - last)

    scan(step, 0.0, Y)


def branching():
    x = sample("x", dist.Normal())
    z = cond(
        x > 0,
        lambda _: sample("z", dist.Normal(1.0)),
        lambda _: sample("z", dist.Normal(-2.0)),
        None,
    )
    sample("y", dist.Normal(z), obs=Y)


def missing():
    x = sample("x", dist.Normal())
    with numpyro.plate("rows", 3):
        sample("y", dist.Normal(x).mask(Y > 0), obs=Y)
    numpyro.factor("penalty", -(x**4))


def flat():
    x = sample("x", dist.ImproperUniform(constraints.ordered_vector, (), (3,)))
    sample("y", dist.Normal(x, sample("scale", dist.HalfCauchy().mask(False))), obs=Y)


def keyed():
    weight = numpyro.param("weight", lambda key: jax.random.normal(key, (3,)))
    shift = jax.random.uniform(numpyro.prng_key())
    sample("y", dist.Normal(weight * sample("x", dist.Normal()) + shift), obs=Y)


def with_prior(prior):
    return lambda: sample("y", dist.Normal(jnp.sum(jnp.tanh(sample("x", prior())))), obs=Y)


def reparameterised(prior, kind):
    return handlers.reparam(with_prior(prior), {"x": kind})


class Undrawable(dist.Distribution):
    support = constraints.real

    def log_prob(self, value):
        return dist.Normal().log_prob(value)


def _shifted():
    return dist.TransformedDistribution(dist.Normal(), transforms.AffineTransform(1.0, 2.0))


MODELS = {
    **{x.__name__: x for x in (hierarchy, dependent_support, scanned, branching, missing, flat)},
    "condition": handlers.condition(hierarchy, {"scale": 0.5}),
    "do": handlers.do(hierarchy, {"centre": 1.0}),
    "scale": handlers.scale(handlers.condition(hierarchy, {"scale": 0.5}), 2.5),
    "scope": handlers.scope(hierarchy, "inner"),
    "block": handlers.block(hierarchy, hide=["twice"]),
    "seed": handlers.seed(hierarchy, 0),
    "lift": handlers.lift(
        lambda: sample("y", dist.Normal(numpyro.param("x", 0.0)), obs=Y), dist.Laplace()
    ),
    "non-centred": handlers.reparam(hierarchy, {"effect": reparam.LocScaleReparam(0)}),
    "transform": reparameterised(_shifted, reparam.TransformReparam()),
    "explicit": reparameterised(
        lambda: dist.Gamma(2.0), reparam.ExplicitReparam(transforms.ExpTransform().inv)
    ),
    "projected": reparameterised(
        lambda: dist.ProjectedNormal(ONES), reparam.ProjectedNormalReparam()
    ),
    "undrawable": with_prior(Undrawable),
}

PRIORS = {
    "AsymmetricLaplace": (0.0, 1.0, 2.0),
    "Beta": (2.0, 3.0),
    "BetaProportion": (0.3, 4.0),
    "Cauchy": (),
    "Chi2": (3.0,),
    "Dirichlet": (2 * ONES,),
    "Exponential": (2.0,),
    "FoldedDistribution": (dist.Normal(1.0),),
    "Gamma": (2.0, 3.0),
    "GaussianRandomWalk": (0.5, 4),
    "Gompertz": (0.5,),
    "Gumbel": (),
    "HalfCauchy": (),
    "InverseGamma": (3.0,),
    "Kumaraswamy": (2.0, 3.0),
    "LKJ": (3, 2.0),
    "LKJCholesky": (3, 2.0),
    "Levy": (0.5, 1.0),
    "LogNormal": (),
    "LogUniform": (0.1, 10.0),
    "Logistic": (),
    "LowRankMultivariateNormal": (Y, ONES[:, None], ONES),
    "MatrixNormal": (np.zeros((3, 3)), np.eye(3), 2 * np.eye(3)),
    "MixtureSameFamily": (dist.Categorical(ONES / 3), dist.Normal(Y)),
    "MultivariateNormal": (Y, COVARIANCE),
    "MultivariateStudentT": (4.0, Y, np.eye(3)),
    "Pareto": (1.0, 3.0),
    "SoftLaplace": (0.0, 1.0),
    "StudentT": (3.0,),
    "TruncatedDistribution": (dist.Cauchy(), -1.0, 2.0),
    "VonMises": (0.5, 2.0),
    "Weibull": (1.0, 2.0),
    "Wishart": (5.0, COVARIANCE),
    "ZeroSumNormal": (1.0, (3,)),
}

COUNTS = np.array([0, 2, 1])
LIKELIHOODS = {
    "Bernoulli": lambda x: (dist.Bernoulli(logits=x), COUNTS > 0),
    "BetaBinomial": lambda x: (dist.BetaBinomial(jnp.exp(x), 2.0, 5), COUNTS),
    "Binomial": lambda x: (dist.Binomial(COUNTS + 2, logits=x), COUNTS),
    "Categorical": lambda x: (dist.Categorical(logits=x * Y), COUNTS),
    "DirichletMultinomial": lambda x: (dist.DirichletMultinomial(jnp.exp(x * Y), 3), COUNTS),
    "Geometric": lambda x: (dist.Geometric(logits=x), COUNTS),
    "Multinomial": lambda x: (dist.Multinomial(3, logits=x * Y), COUNTS),
    "NegativeBinomial2": lambda x: (dist.NegativeBinomial2(jnp.exp(x), 3.0), COUNTS),
    "OrderedLogistic": lambda x: (dist.OrderedLogistic(x, np.array([-1.0, 1.0])), COUNTS),
    "Poisson": lambda x: (dist.Poisson(jnp.exp(x)), COUNTS),
    "sparse Poisson": lambda x: (dist.Poisson(jnp.exp(x), is_sparse=True), COUNTS),
    "ZeroInflatedPoisson": lambda x: (dist.ZeroInflatedPoisson(0.2, jnp.exp(x)), COUNTS),
}


def _some(names, *quick):
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in names]


@pytest.mark.parametrize("name", _some(MODELS, "scanned", "branching", "do", "non-centred"))
def test_handlers_control_flow_and_reparameterisers(name):
    assert_agrees(MODELS[name])


@pytest.mark.parametrize("name", _some(PRIORS, "Levy"))
def test_families_of_priors(name):
    assert_agrees(with_prior(lambda: getattr(dist, name)(*PRIORS[name])))
    alone = smcjax.Model(getattr(dist, name)(*PRIORS[name]), jnp.sum)._joint
    assert layout_of(alone).sites[0].proper


@pytest.mark.parametrize("name", _some(LIKELIHOODS, "Multinomial"))
def test_families_of_data(name):
    def model():
        law, data = LIKELIHOODS[name](sample("x", dist.Normal()))
        sample("y", law, obs=data)

    assert_agrees(model)


def test_sites_that_need_a_key_get_one_that_never_changes():
    joint = smcjax.from_numpyro(keyed)._joint
    weight, shift = jax.random.normal(KEY, (3,)), jax.random.uniform(KEY)
    wanted = dist.Normal(weight + shift).log_prob(Y).sum()
    assert jax.jit(joint.log_densities)({"x": jnp.ones(())})[1] == pytest.approx(wanted)


def test_a_difference_from_nuts_is_named():
    with pytest.warns(UserWarning, match="'scale' is both scaled and constrained"):
        smcjax.from_numpyro(handlers.scale(hierarchy, 2.5))


def _offset():
    count = sample("count", dist.Poisson(1.0))
    sample("y", dist.Normal(sample("x", dist.Normal()) + count), obs=3.0)


def test_a_substituted_integer_stays():
    model = smcjax.from_numpyro(handlers.substitute(_offset, {"count": 2}))
    result = smcjax.sample(KEY, model, **WALK)
    assert list(result.particles) == ["x"]
    assert_mean(result, 0.5, lambda x: x["x"])


def test_a_substituted_real_is_sampled_as_under_nuts():
    with pytest.warns(UserWarning, match=r"'x'.*handlers\.condition"):
        model = smcjax.from_numpyro(handlers.substitute(_offset, {"count": 2, "x": 5.0}))
    draws = jax.vmap(model._joint.draw)(jax.random.split(KEY, 1000))[0]["x"]
    assert z_scores(draws**2, 1) < 4


def test_a_reversed_scan():
    def model():
        def step(_, row):
            return None, sample("y", dist.Normal(sample("x", dist.Normal(0, row[0]))), obs=row[1])

        scan(step, None, np.array([[1.0, 1.0], [2.0, 3.0]]), reverse=True)

    result = smcjax.sample(KEY, smcjax.from_numpyro(model), **WALK)
    assert_evidence(result, -4.1392)
    assert_mean(result, [0.5, 2.4], lambda x: x["x"], max_se=0.05)
    terms = result._likelihood({"x": jnp.zeros(2)}).log_terms["y"]
    np.testing.assert_allclose(terms, dist.Normal().log_prob(np.array([1.0, 3.0])), 1e-6)


@pytest.mark.slow
def test_a_prior_that_cannot_be_drawn_from():
    model = smcjax.Model(Undrawable(), lambda x: dist.Normal(x).log_prob(1.0))
    assert_evidence(smcjax.sample(KEY, model), -1.5155)
    with pytest.raises(ValueError, match=r"'x'.*lacks sample"):
        smcjax.Sampler(model, start="prior")
