"""Parameter inference, against the Kalman likelihood on a grid."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcjax
from smcjax import SamplingWarning, ssm
from tests.support import KEY, WALK, assert_evidence, assert_honest, assert_mean, assert_unbiased

DATA = np.array([0.4, 1.9, 2.6, np.nan, 1.1, 2.3, -0.4, -1.8, -0.9, -2.5, 0.2, 0.9])
PRIOR = {"scale": dist.LogNormal(0.0, 0.5), "slope": dist.Uniform(-1.0, 1.0)}


def autoregression(p):
    return ssm.Model(
        dist.Normal,
        lambda x, t: dist.Normal(p["slope"] * x, p["scale"]),
        lambda x, t: dist.Normal(x),
    )


def model(size=30):
    return ssm.parameter_model(PRIOR, autoregression, DATA, size)


@functools.cache
def exact():
    """The posterior means, and the log evidence after each observation."""
    levels = (np.arange(400) + 0.5) / 400
    scale, slope = np.meshgrid(stats.lognorm(0.5).ppf(levels), 2 * levels - 1)
    mean, variance, total, evidence = 0, 1, np.zeros_like(scale), []
    for y in DATA:
        if not np.isnan(y):
            total += stats.norm.logpdf(y, mean, np.sqrt(variance + 1))
            mean, variance = (mean + variance * y) / (variance + 1), variance / (variance + 1)
        evidence.append(special.logsumexp(total) - np.log(total.size))
        mean, variance = slope * mean, slope**2 * variance + scale**2
    weights = special.softmax(total)
    return np.array([np.sum(weights * scale), np.sum(weights * slope)]), np.array(evidence)


def pair(p):
    return jnp.stack([p["scale"], p["slope"]])


@pytest.mark.parametrize("options", [WALK, pytest.param({}, marks=pytest.mark.slow)])
def test_smc2(options):
    result, (means, evidence) = ssm.smc2(KEY, model(), 10_000, **options), exact()
    assert_mean(result, means, pair, max_se=0.03)
    assert_evidence(result, evidence[-1])
    misses = np.abs(result.batches.log_evidence - evidence)
    np.testing.assert_array_less(misses, 4 * result.batches.log_evidence_se)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("path", [smcjax.paths.data_tempering(5), smcjax.paths.tempering()])
def test_a_noisy_filter_leaves_estimates_right_and_errors_honest(path):
    def run(key):
        result = ssm.smc2(key, model(10), path=path)
        return result.mean(pair), result.mean_se(pair), result.log_evidence, result.log_evidence_se

    means, errors, logs, log_errors = jax.lax.map(run, jax.random.split(KEY, 40))
    assert_unbiased(means, exact()[0])
    assert_honest(means, errors, exact()[0])
    assert_unbiased(np.exp(logs - exact()[1][-1]), 1)
    assert_honest(logs, log_errors, exact()[1][-1])


@pytest.mark.slow
def test_smc2_goes_on_from_a_file_when_observations_arrive(tmp_path):
    def of(data, size=30, model_at=autoregression):
        return ssm.parameter_model(PRIOR, model_at, data, size)

    smcjax.save(tmp_path / "early", ssm.smc2(KEY, of(DATA[:7]), 10_000, **WALK))
    later = functools.partial(ssm.smc2, jax.random.key(1), start=smcjax.load(tmp_path / "early"))
    result = later(of(DATA, None), **WALK)
    assert_mean(result, exact()[0], pair, max_se=0.03)
    assert_evidence(result, exact()[1][-1])
    assert result.batches.num_observations[:5].tolist() == [8, 9, 10, 11, 12]
    wider = of(DATA, model_at=lambda p: autoregression(p | {"scale": 1.01 * p["scale"]}))
    for changed in of(DATA + 0.01 * (np.arange(12) == 2)), wider:
        with pytest.raises(smcjax.SamplingError) as error:
            later(changed, **WALK)
        assert error.value.result.status == smcjax.Status.CHANGED_DATA
    with pytest.raises(ValueError, match="another number of"):
        later(of(DATA, 40))
    with pytest.raises(ValueError, match="kept none"):
        later(of(DATA), start=ssm.smc2(KEY, of(DATA[:7]), path=smcjax.paths.tempering(), **WALK))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Herd:
    alive: jax.Array


def dwindling(counts):
    def model_at(survival):
        return ssm.Model(
            lambda: Herd(dist.Poisson(60.0)),
            lambda x, t: Herd(dist.Binomial(x.alive, survival)),
            lambda x, t: dist.Binomial(x.alive, 0.8),
        )

    return ssm.parameter_model(dist.Uniform(0.3, 0.9), model_at, counts, 100)


@pytest.mark.slow
def test_states_of_any_class_go_on_from_a_file_and_revised_counts_do_not(tmp_path):
    def reloaded(result):
        smcjax.save(tmp_path / "run", result)
        return smcjax.load(tmp_path / "run")

    early = reloaded(ssm.smc2(KEY, dwindling([48, 29, 17, 10]), **WALK))
    longer = dwindling([48, 29, 17, 10, 6])
    assert ssm.smc2(KEY, longer, start=early, **WALK).trusted
    with pytest.raises(smcjax.SamplingError):
        ssm.smc2(KEY, dwindling([48, 34, 17, 10, 6]), start=early, **WALK)
    run = functools.partial(ssm.pmmh, KEY, longer, keep=lambda path: path.alive)
    assert run(start=reloaded(run())).paths[..., 0].min() >= 48


@pytest.mark.slow
def test_the_paths_of_pmmh_are_exact_with_two_particles():
    def model_at(shift):
        return ssm.Model(
            dist.Normal, lambda x, t: dist.Normal(x), lambda x, t: dist.Normal(x + shift)
        )

    y, prior = DATA[:3], np.minimum.outer(*[np.arange(1, 4)] * 2)
    gain = prior @ np.linalg.inv(prior + 1 + np.eye(3))
    unknown = ssm.parameter_model(dist.Normal(), model_at, y, 2)
    first = ssm.pmmh(KEY, unknown, 50, 200)
    chains = ssm.pmmh(jax.random.key(1), unknown, 1000, 200, start=first, keep=lambda path: path)
    gaps = chains.paths - gain @ y
    assert first.paths is None and gaps.shape == (1000, 200, 3)
    assert_unbiased(gaps.mean(axis=0), 0)
    assert_unbiased((gaps**2).mean(axis=0), np.diag(prior - gain @ prior))
    assert_unbiased((gaps * chains.draws[..., None]).mean(axis=0), -gain.sum(axis=1))


def update_slope(key, p, path):
    """Its exact law given the path, and a Metropolis step from the prior for the scale."""
    slope_key, scale_key, key = jax.random.split(key, 3)
    squares = jnp.sum(path[:-1] ** 2)
    law = path[1:] @ path[:-1] / squares, p["scale"] / jnp.sqrt(squares)
    slope = dist.TruncatedNormal(*law, low=-1.0, high=1.0).sample(slope_key)
    scales = jnp.stack([p["scale"], PRIOR["scale"].sample(scale_key)])
    old, new = dist.Normal(slope * path[:-1], scales[:, None]).log_prob(path[1:]).sum(axis=1)
    return {
        "scale": scales[(jnp.log(jax.random.uniform(key)) < new - old).astype(int)],
        "slope": slope,
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [
        ssm.pmmh,
        ssm.particle_gibbs,
        functools.partial(
            ssm.particle_gibbs, method="ancestor", start={"scale": 3.0, "slope": -0.9}
        ),
        functools.partial(ssm.particle_gibbs, update=update_slope, keep=lambda path: path[:2]),
    ],
)
def test_chains(sampler):
    result = sampler(KEY, model(), 4000, 8)
    assert_mean(result, exact()[0], pair)
    assert result.draws["slope"].shape == (4000, 8) and result.acceptance > 0.1
    assert result.paths is None or result.paths.shape == (4000, 8, 2)
    assert result.summary()["slope"]["mean"] == pytest.approx(float(result.mean()["slope"]))


@pytest.mark.slow
def test_particle_gibbs_moves_past_a_point_mass():
    def model_at(scale):
        return ssm.Model(
            lambda: (dist.Normal(), dist.Normal()),
            lambda x, t: (dist.Delta(0.9 * x[0] + 0.1 * x[1]), dist.Normal(x[1])),
            lambda x, t: dist.Normal(x[0], scale),
        )

    result = ssm.particle_gibbs(KEY, ssm.parameter_model(dist.LogNormal(), model_at, DATA))
    assert result.acceptance > 0.2


@pytest.mark.slow
def test_nan_weights_and_a_narrow_start_are_reported():
    def model_at(centre):
        return ssm.Model(
            dist.Normal,
            lambda x, t: dist.Normal(),
            lambda x, t: dist.Normal(centre, (x + 2) ** 0.5),
        )

    spoiled = ssm.parameter_model(dist.Normal(), model_at, DATA[:3])
    with pytest.warns(SamplingWarning, match="NaN"):
        ssm.smc2(KEY, spoiled, **WALK)
    with pytest.warns(SamplingWarning, match="(?s)NaN.*start rules out"):
        ssm.pmmh(KEY, spoiled, start=dist.Uniform(0.0, 0.5))


@pytest.mark.slow
def test_nan_weights_far_out_in_the_prior_are_not():
    def model_at(centre):
        sensor = dist.Normal(centre, jnp.where(centre < -5, jnp.nan, 0.3), validate_args=False)
        return ssm.Model(dist.Normal, lambda x, t: dist.Normal(), lambda x, t: sensor)

    result = ssm.smc2(KEY, ssm.parameter_model(dist.Normal(0, 3), model_at, DATA[:3]), **WALK)
    assert result.trusted and result.num_nans > 0


@pytest.mark.slow
def test_short_chains_say_so():
    with pytest.warns(SamplingWarning, match="Poor mixing"):
        ssm.particle_gibbs(KEY, model(), 10, 2)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [ssm.pmmh, ssm.smc2])
def test_a_filter_that_dies_is_rejected(sampler):
    def model_at(centre):
        def sensor(x, t):
            return dist.Uniform(x - 1, x + 1)

        return ssm.Model(lambda: dist.Normal(centre), lambda x, t: dist.Normal(centre), sensor)

    data, grid = np.array([3.0, 4.0]), np.linspace(-10, 10, 2001)
    likelihood = np.prod([special.ndtr(y + 1 - grid) - special.ndtr(y - 1 - grid) for y in data], 0)
    result = sampler(KEY, ssm.parameter_model(dist.Normal(0.0, 3.0), model_at, data, 10))
    truth = np.average(grid, weights=likelihood * stats.norm.pdf(grid, 0, 3))
    assert_mean(result, truth, max_se=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.smc2(KEY, autoregression({})), "parameter_model("),
        (lambda: ssm.parameter_model(PRIOR, lambda p: p, DATA), "The result of model_at"),
        (lambda: ssm.parameter_model(PRIOR, autoregression, DATA[:, None]), "has shape (1,)"),
        (lambda: ssm.pmmh(KEY, model(), kernel=smcjax.kernels.hmc()), "is an estimate"),
        (lambda: ssm.particle_gibbs(KEY, model(), start=0.5), "start must"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        call()
