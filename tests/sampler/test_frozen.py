import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from smcjax import densities, kernels, moves, paths
from smcjax.kernels._local import Phase
from tests.support import (
    COUNTS,
    KEY,
    SKEWED_LOG_EVIDENCE,
    WALK,
    assert_unbiased,
    evidence_ratios,
    frozen_runs,
    gaussian,
    gaussian_copies,
    many_runs,
    nothing_new,
    pilot_of,
    skewed,
    z_scores,
)

slow = pytest.mark.slow
ROUGH = {"step_size": 0.6, "num_leapfrog_steps": 2}  # so that the weights have much to correct


def assert_exact(runs, log_evidence, max_se=0.01):
    ratios = evidence_ratios(runs, log_evidence)
    assert ratios.std() / np.sqrt(ratios.size) < max_se
    assert_unbiased(ratios, 1.0)


def shrink(key, x, before, after):
    """A log-normal step toward the next target."""
    step = dist.LogNormal(jnp.log(x * (1 + 8 * before) / (1 + 8 * after)), 0.3)
    new = step.sample(key)
    return new, step.log_prob(new)


def stretch(new, old, before, after):
    return dist.LogNormal(jnp.log(new * (1 + 8 * after) / (1 + 8 * before)), 0.3).log_prob(old)


MOVES = {
    "waste_free": {"move": moves.waste_free(4), "kernel": kernels.random_walk()},
    "unadjusted_hmc": {"move": moves.unadjusted_hmc()},
    "resample_move": {"move": moves.resample_move(), "kernel": kernels.hmc()},
    "forward_backward": {"move": moves.forward_backward(shrink, stretch)},
    "no_options": {},
    "adaptive_length": {"move": moves.waste_free(4, kappa=5), "kernel": kernels.mala()},
    "threshold": {"move": moves.resample_move(2, ess_fraction=0.4), "kernel": kernels.copula(2)},
    "langevin": {"move": moves.unadjusted_langevin()},
    "persistent": {"move": moves.unadjusted_hmc(3, persistence=0.7, **ROUGH)},
    "all_iterates": {"move": moves.unadjusted_hmc(keep_iterates=True, num_chains=4)},
    "laplace": {"start": "laplace", "kernel": kernels.independent(densities.student_t())},
}


@pytest.mark.parametrize(
    "name", [*list(MOVES)[:1], *(pytest.param(name, marks=slow) for name in list(MOVES)[1:])]
)
def test_the_evidence_of_16_particles_is_unbiased(name):
    assert_exact(frozen_runs(skewed(), **MOVES[name]), SKEWED_LOG_EVIDENCE)


@slow
def test_freezing_removes_the_bias_of_a_proposal_fitted_to_the_particles():
    model, truth = gaussian_copies(4, scale=0.5)
    options = {"move": moves.resample_move(2), "kernel": kernels.independent(densities.gaussian())}
    runs = many_runs(model, 20_000, 16, max_stages=16, refine=False, **options)
    assert z_scores(evidence_ratios(runs, truth), 1.0) > 4
    assert_exact(frozen_runs(model, **options), truth)


@pytest.mark.slow
def test_a_wrong_backward_kernel_fails_that_test():
    move = moves.forward_backward(shrink, lambda new, old, *t: stretch(old, new, *t[::-1]))
    runs = frozen_runs(skewed(), move=move)
    assert z_scores(evidence_ratios(runs, SKEWED_LOG_EVIDENCE), 1.0) > 4


@slow
def test_so_does_a_weight_without_the_momentum(monkeypatch):
    def potential_only(end, start, target):
        return target.log_density(end.particles) - target.log_density(start.particles)

    monkeypatch.setattr(Phase, "log_ratio_from", potential_only)
    runs = frozen_runs(skewed(), move=moves.unadjusted_hmc(1, step_size=0.3, num_leapfrog_steps=3))
    assert z_scores(evidence_ratios(runs, SKEWED_LOG_EVIDENCE), 1.0) > 4


def tempered(t):
    return smcjax.Model(dist.Gamma(2.0, 1.0), lambda x, t: t * (jnp.log(x) - 8 * x), (t,))


def extend(key, x, index):
    drawn = jax.random.normal(key)
    return x.at[index].set(drawn), dist.Normal(drawn).log_prob(1.0)


def path_cases():
    tail = smcjax.Model(dist.Normal(), lambda x: x), stats.norm.logsf(2.5)
    return {
        "data": (skewed(), SKEWED_LOG_EVIDENCE, paths.data_tempering(3), None),
        "finer": (skewed(), SKEWED_LOG_EVIDENCE, paths.tempering(), 7),
        "finer_data": (skewed(), SKEWED_LOG_EVIDENCE, paths.data_tempering(3), 11),
        "final": (skewed(), np.log(6 / 17**4), paths.tempering(final=2.0), None),
        "levels": (*tail, paths.levels(2.5, 0.2), None),
        "finer_levels": (*tail, paths.levels(2.5), 20),
        "custom": (tempered(1.0), SKEWED_LOG_EVIDENCE, paths.custom(tempered), 5),
        "growing": (*gaussian_copies(5), paths.growing(extend), None),
    }


@slow
@pytest.mark.parametrize("move", ["waste_free", "unadjusted_hmc"])
@pytest.mark.parametrize("case", path_cases())
def test_every_path_is_unbiased(case, move):
    model, truth, path, num_stages = path_cases()[case]
    runs = frozen_runs(model, num_stages=num_stages, path=path, **MOVES[move])
    assert_exact(runs, truth, max_se=0.02)
    assert case != "levels" or (runs.log_evidence == -np.inf).any()


@slow
@pytest.mark.parametrize("move", [None, moves.unadjusted_hmc()])
def test_integers_beside_reals_are_unbiased(move):
    prior = {"n": dist.Poisson(2.0), "x": dist.Normal()}
    model = smcjax.Model(prior, lambda p: dist.Normal(p["n"] + p["x"], 0.3).log_prob(5.0))
    counts = np.arange(40)
    truth = stats.poisson(2).pmf(counts) @ stats.norm(counts, np.hypot(1, 0.3)).pdf(5)
    assert_exact(frozen_runs(model, move=move), np.log(truth), max_se=0.02)


@pytest.fixture(scope="module")
def sharp():
    sampler = smcjax.Sampler(gaussian(scale=0.01), 2000, **WALK)
    return sampler, sampler.run(KEY)


def test_a_frozen_run_keeps_the_schedule_and_the_tuning(sharp):
    sampler, result = sharp
    frozen, count = sampler.frozen(result), int(result.num_stages)
    again, other = frozen.run(KEY), frozen.run(jax.random.key(2))
    assert again.history.ess[0] != result.history.ess[0]  # other draws, from the same key
    assert again.num_stages == count and again.log_evidence != other.log_evidence
    np.testing.assert_array_equal(*(x.history.temperature[:count] for x in (result, again)))
    np.testing.assert_allclose(*(x.history.acceptance[:count] for x in (result, again)), atol=0.1)


def test_a_finer_schedule_keeps_the_old_targets_and_evens_out_the_new(sharp):
    sampler, result = sharp
    count = int(result.num_stages)
    finer = sampler.frozen(result, num_stages=3 * result.num_stages).run(KEY)
    assert finer.num_stages == 3 * count
    old, new = result.history.temperature[:count], finer.history.temperature[: 3 * count]
    np.testing.assert_array_equal(new[2::3], old)
    assert (finer.history.ess[: 3 * count] > 0.7 * 2000).all()


def test_freezing_a_run_on_new_data_compiles_nothing(sharp):
    sharp[0].frozen(sharp[1]).run(KEY)
    sampler = smcjax.Sampler(gaussian(y=0.5, scale=0.1), 2000, **WALK)
    result = sampler.run(KEY)
    assert result.num_stages != sharp[1].num_stages
    with nothing_new():
        sampler.frozen(result).run(KEY)


def test_what_cannot_be_frozen_is_refused(sharp):
    sampler, result = sharp
    with pytest.raises(TypeError, match="result must be made by"):
        sampler.frozen(sampler)
    with pytest.raises(ValueError, match="can only be made finer"):
        sampler.frozen(result, num_stages=2)
    with pytest.raises(ValueError, match="one run, not a batch"):
        sampler.frozen(jax.tree.map(lambda x: x[None], result))
    with pytest.raises(ValueError, match="another kind of path"):
        smcjax.Sampler(gaussian(), path=paths.levels(-1.0)).frozen(result)
    with pytest.raises(ValueError, match="run of the same model"):
        smcjax.Sampler(gaussian_copies(2)[0]).frozen(result)
    with pytest.raises(smcjax.SamplingError) as failure:
        smcjax.sample(KEY, gaussian(nan_below=np.inf), 2000, **WALK)
    with pytest.raises(ValueError, match="Only a finished run"):
        sampler.frozen(failure.value.result)


@slow
def test_a_schedule_that_ends_elsewhere_fails():
    model = smcjax.Model(dist.Normal(), lambda x: x)
    near, far = (smcjax.Sampler(model, 2000, path=paths.levels(x), **WALK) for x in (1.0, 2.0))
    with pytest.raises(smcjax.SamplingError, match="ends elsewhere"):
        far.frozen(near.run(KEY))


@slow
def test_a_run_that_went_on_from_another_is_refused():
    early = smcjax.sample(KEY, skewed(COUNTS[:4]), 2000, **WALK)
    sampler = smcjax.Sampler(skewed(), start=early, **WALK)
    with pytest.raises(ValueError, match="went on from another"):
        sampler.frozen(sampler.run(KEY))


@slow
def test_a_small_sampler_takes_its_tuning_from_a_larger_run_of_another_move():
    result = smcjax.sample(KEY, skewed(), 2000, **WALK)
    frozen = smcjax.Sampler(skewed(), 16, move=moves.unadjusted_hmc()).frozen(result)
    assert_exact(jax.vmap(frozen.run)(jax.random.split(KEY, 20_000)), SKEWED_LOG_EVIDENCE)


@slow
def test_freezing_inside_compiled_code_in_64_bits(x64):
    def pipeline(key, y):
        sampler = smcjax.Sampler(gaussian(y, 0.1), 2000, max_stages=20, **WALK)
        return sampler.frozen(sampler.run(key), num_stages=9).run(jax.random.fold_in(key, 1))

    runs = jax.jit(jax.vmap(pipeline, (None, 0)))(jax.random.PRNGKey(0), jnp.array([1.0, np.nan]))
    assert runs.status.tolist() == [smcjax.Status.SUCCESS, smcjax.Status.NO_SCHEDULE]
    miss = runs.log_evidence[0] - stats.norm(0, np.hypot(1, 0.1)).logpdf(1)
    assert abs(miss) < 4 * runs.log_evidence_se[0] and np.isnan(runs.log_evidence[1])


@slow
def test_stepping_a_frozen_sampler_gives_its_run():
    sampler = smcjax.Sampler(skewed(), 2000, path=paths.data_tempering(3), **WALK)
    frozen = sampler.frozen(pilot_of(sampler))
    state = jax.lax.while_loop(lambda s: ~frozen.done(s), frozen.step, frozen.init(KEY))
    stepped, whole = frozen.result(state), frozen.run(KEY)
    np.testing.assert_allclose(stepped.batches.log_evidence, whole.batches.log_evidence, rtol=1e-4)
    assert stepped.ok and stepped.batches.num_observations.tolist() == [3, 6, 8]
