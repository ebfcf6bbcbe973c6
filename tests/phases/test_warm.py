import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcjax
from tests.support import KEY, WALK

pytestmark = pytest.mark.heavy
OTHER = jax.random.key(1)
ROWS = np.random.default_rng(0).normal(1.0, 1.5, (7, 6))


def hierarchy(y, scale):
    centre = numpyro.sample("centre", dist.Normal(0.0, scale))
    with numpyro.plate("groups", len(y)):
        effects = numpyro.sample("effects", dist.Normal(centre))
    numpyro.sample("y", dist.Normal(effects[:, None]), obs=y)


def edited(y=ROWS[:6, :5], scale=2.0):
    """The model, its log evidence, and the posterior mean of the centre."""
    covariance = scale**2 + np.kron(np.eye(len(y)), np.ones((y.shape[1],) * 2)) + np.eye(y.size)
    mean = scale**2 * np.linalg.solve(covariance, y.ravel()).sum()
    log_evidence = stats.multivariate_normal.logpdf(y.ravel(), cov=covariance)
    return smcjax.from_numpyro(hierarchy, y, scale), log_evidence, mean


def assert_right(result, log_evidence, mean, read=lambda x: x):
    assert result.trusted
    assert abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_se < 0.2
    assert abs(result.mean(read) - mean) < 4 * result.mean_se(read)


def centre_of(x):
    return x["centre"]


@pytest.fixture(scope="module")
def first():
    return smcjax.sample(KEY, edited()[0])


def test_a_small_edit_only_reweights(first):
    model, *answer = edited(scale=1.0)
    warm = smcjax.sample(OTHER, model, start=first)
    assert_right(warm, *answer, centre_of)
    assert "(reweighted)" in repr(warm) and warm.num_evaluations < 0.6 * first.num_evaluations
    assert warm.log_evidence_se >= first.log_evidence_se
    assert smcjax.sample(KEY, edited(scale=0.9)[0], start=warm).refined
    with pytest.raises(ValueError, match="share its error"):
        smcjax.pool([first, warm])


@pytest.mark.parametrize("edit", [{"scale": 0.05}, {"y": ROWS[:6] + 2}, {"y": ROWS[:, :5]}])
def test_a_large_edit_new_rows_and_a_new_group_are_weighed_afresh(first, edit):
    model, *answer = edited(**edit)
    warm = smcjax.sample(OTHER, model, start=first)
    assert_right(warm, *answer, centre_of)
    assert warm.refined and warm.num_evaluations < smcjax.sample(OTHER, model).num_evaluations


def test_a_loaded_run_starts_one_that_resumes_from_its_checkpoint(first, tmp_path):
    smcjax.save(tmp_path / "first", first)
    (model, *answer), path = edited(scale=1.0), tmp_path / "checkpoint"
    options = {"start": smcjax.load(tmp_path / "first"), "checkpoint": path}
    with pytest.warns(smcjax.SamplingWarning):
        smcjax.sample(OTHER, model, max_evaluations=33_000, **options)
    assert_right(smcjax.sample(OTHER, model, **options), *answer, centre_of)
    with pytest.raises(ValueError, match="differs in previous"):
        smcjax.sample(OTHER, model, checkpoint=path)


def test_mass_behind_a_wall_that_is_gone_is_found():
    def below(wall):
        return smcjax.Model(dist.Normal(), lambda x, at: jnp.where(x < at, -x, -1e9), (wall,))

    warm = smcjax.sample(OTHER, below(50.0), start=smcjax.sample(KEY, below(1.0)))
    assert_right(warm, 0.5, -1.0)


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: smcjax.on_host(f, batched=True)])
def test_a_mode_that_the_old_prior_hid_is_found(wrap):
    def two_modes(x):
        xp = x.__array_namespace__()
        heights = (-xp.sum((x - centre) ** 2, axis=-1) / 0.08 for centre in (-3, 3))
        return xp.logaddexp(*heights)

    def under(centre, scale):
        return smcjax.Model(dist.Normal(centre * jnp.ones(3), scale), wrap(two_modes))

    warm = smcjax.sample(OTHER, under(0.0, 4.0), start=smcjax.sample(KEY, under(3.0, 0.5)))
    each = 3 * (stats.norm.logpdf(3, 0, np.hypot(4, 0.2)) + np.log(0.08 * np.pi) / 2)
    assert_right(warm, each + np.log(2), 0.5, lambda x: x[0] > 0)


def test_a_mode_that_the_old_run_missed_is_not_reweighted_away():
    def two_modes(x):
        return jnp.logaddexp(*(dist.Normal(centre, 0.3).log_prob(x) for centre in (-3.0, 3.0)))

    model = smcjax.Model(dist.Normal(0.0, 4.0), two_modes)
    whole = smcjax.sample(KEY, model)
    weights = whole.weights * (whole.particles > 0)
    halved = {"weights": weights / weights.sum(), "log_evidence": whole.log_evidence - np.log(2)}
    warm = smcjax.sample(OTHER, model, start=dataclasses.replace(whole, **halved))
    assert_right(warm, stats.norm.logpdf(3, 0, np.hypot(4, 0.3)) + np.log(2), 0.5, lambda x: x > 0)


def test_a_mode_that_an_edit_makes_on_the_host_is_found():
    def around(*centres):
        def log_likelihood(x):
            return special.logsumexp([stats.norm.logpdf(x, y, 0.3).sum(-1) for y in centres], 0)

        hosted = smcjax.on_host(log_likelihood, batched=True)
        return smcjax.Model(dist.Normal(jnp.zeros(8), 5.0), hosted)

    warm = smcjax.sample(OTHER, around(2, -2), start=smcjax.sample(KEY, around(2)))
    each = 8 * stats.norm.logpdf(2, 0, np.hypot(5, 0.3))
    assert_right(warm, each + np.log(2), 0.5, lambda x: x[0] > 0)


def test_it_saves_calls_on_the_host():
    calls = []

    def log_likelihood(x):
        calls.append(len(x))
        return stats.norm.logpdf(1.0, x, 0.05).sum(axis=-1)

    def fit(scale, **options):
        calls.clear()
        with ThreadPoolExecutor(1) as pool:
            hosted = smcjax.on_host(log_likelihood, batched=True, executor=pool)
            model = smcjax.Model(stats.norm(np.zeros(4), scale), hosted)
            return smcjax.sample(KEY, model, **options)

    cold = fit(4.0)
    warm = fit(2.0, start=cold)
    assert sum(calls) == warm.num_evaluations < 0.6 * cold.num_evaluations
    assert_right(warm, 4 * stats.norm.logpdf(1, 0, np.hypot(2, 0.05)), 4 / 4.0025, lambda x: x[0])


def test_particles_that_the_new_model_rules_out_are_dropped():
    def above(wall):
        return smcjax.Model(dist.Normal(), lambda x: jnp.where(x > wall, -8 * x**2, -jnp.inf))

    warm = smcjax.sample(OTHER, above(1.2), start=smcjax.sample(KEY, above(-9.0)))
    edge = 1.2 * 17**0.5
    log_evidence = stats.norm.logsf(edge) - np.log(17) / 2
    assert_right(warm, log_evidence, stats.truncnorm.mean(edge, np.inf) / 17**0.5)


def test_a_run_with_nothing_to_give_is_refused(first):
    unrelated = smcjax.Model({"other": dist.Normal()}, lambda x: -(x["other"] ** 2))
    with pytest.raises(ValueError, match=r"has the sites .*'centre'.* none of which matches"):
        smcjax.sample(KEY, unrelated, start=first)
    with pytest.warns(smcjax.SamplingWarning):
        unfinished = smcjax.sample(KEY, edited()[0], max_evaluations=1)
    with pytest.raises(ValueError, match="has no posterior"):
        smcjax.sample(KEY, edited()[0], start=unfinished)


@pytest.mark.slow
def test_a_new_discrete_site_joins_those_of_a_single_pass():
    def shifted(y, may_shift):
        x = numpyro.sample("x", dist.Normal())
        shift = numpyro.sample("shift", dist.Bernoulli(0.5)) if may_shift else 0
        numpyro.sample("y", dist.Normal(x + 2 * shift), obs=y)

    plain = smcjax.sample(KEY, smcjax.from_numpyro(shifted, 1.5, False), 2000, **WALK)
    warm = smcjax.sample(OTHER, smcjax.from_numpyro(shifted, 1.5, True), start=plain)
    each = stats.norm.logpdf(1.5, [0, 2], 2**0.5) - np.log(2)
    assert_right(warm, special.logsumexp(each), special.softmax(each)[1], lambda x: x["shift"])


@pytest.mark.slow
def test_it_is_one_program_under_jit(first):
    def warm(scale, start):
        return smcjax.sample(
            OTHER, smcjax.from_numpyro(hierarchy, ROWS[:6, :5], scale), start=start
        )

    for result in (jax.jit(warm)(1.0, first), jax.jit(lambda scale: warm(scale, first))(1.0)):
        assert_right(result, *edited(scale=1.0)[1:], centre_of)
