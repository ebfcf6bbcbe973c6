import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from smcjax import kernels, moves, paths
from tests.support import (
    KEY,
    SKEWED_LOG_EVIDENCE,
    SKEWED_MEAN,
    assert_evidence,
    assert_honest,
    assert_mean,
    gaussian,
    gaussian_copies,
    many_runs,
    normal_terms,
    pilot_of,
    skewed,
)

slow = pytest.mark.slow
VARIANTS = {
    "hmc": moves.unadjusted_hmc(),
    "iterates": moves.unadjusted_hmc(keep_iterates=True),
    "langevin": moves.unadjusted_langevin(),
    "persistent": moves.unadjusted_hmc(num_leapfrog_steps=1, persistence=0.9),
}


def run(model, move=VARIANTS["hmc"], **options):
    return smcjax.sample(KEY, model, move=move, refine=False, **options)


@slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_tunes_itself_and_its_errors_are_honest(name):
    counts = np.arange(10.0) ** 2 / 4 // 1
    model = smcjax.Model(dist.Exponential(jnp.ones(10)), lambda x: dist.Poisson(x).log_prob(counts))
    runs = many_runs(model, 60, 4000, move=VARIANTS[name], refine=False)
    assert_honest(runs.log_evidence, runs.log_evidence_se, -np.log(2) * np.sum(counts + 1))
    assert_honest(runs.mean(), runs.mean_se(), (counts + 1) / 2)


def test_every_iterate_is_kept_with_a_weight_of_its_own():
    result = run(skewed(), VARIANTS["iterates"])
    assert_evidence(result, SKEWED_LOG_EVIDENCE)
    assert_mean(result, SKEWED_MEAN)
    assert np.unique(result.weights).size > result.weights.size / 2
    assert result.history.num_evaluations[result.num_stages - 1] < 1.2 * result.weights.size


def test_the_weight_is_the_ratio_of_the_two_hamiltonians():
    """One leapfrog step with no resampling, so the momenta can be read off the positions."""
    move = moves.unadjusted_langevin(1, step_size=0.8, ess_fraction=0.0)
    path = paths.tempering(schedule=[1.0])
    sampler = smcjax.Sampler(gaussian(), 1000, move=move, path=path, refine=False)
    first = sampler.init(KEY)
    last = sampler.step(first)
    old, new = (state.population.particles.position[0] for state in (first, last))
    step = 0.8 * last.tuning.preconditioner.factor[0]
    before = (new - old) / step - step / 2 * (1 - 2 * old)
    after = (new - old) / step + step / 2 * (1 - 2 * new)
    log_weights = normal_terms(new, 1.0) - (new**2 + after**2) / 2 + (old**2 + before**2) / 2
    result = sampler.result(last)
    np.testing.assert_allclose(result.weights, jax.nn.softmax(log_weights), rtol=1e-3)
    assert result.log_evidence == pytest.approx(np.log(np.exp(log_weights).mean()), abs=1e-4)


def test_a_wall_loses_no_mass():
    with pytest.warns(smcjax.SamplingWarning, match="was NaN"):
        result = run(gaussian(nan_below=0.0))
    assert result.num_divergences == 0
    assert_evidence(result, -1.7896, max_se=0.03)
    assert_mean(result, 0.7890)


def test_divergences_get_zero_weight_and_are_counted():
    def stiff(step_size):
        move = moves.unadjusted_hmc(1, step_size=step_size, num_leapfrog_steps=10)
        return run(smcjax.Model(dist.Normal(), lambda x: -(x**6) / 100), move)

    with pytest.warns(smcjax.SamplingWarning, match="trajectories diverged"):
        result = stiff(1.0)
    assert result.num_stages == 1 and result.num_divergences == np.sum(result.weights == 0) > 0
    assert np.isfinite(result.particles).all() and np.isfinite(result.log_evidence)
    assert stiff(0.1).num_divergences == 0
    with pytest.raises(smcjax.SamplingError, match="zero weight, and 6400 trajectories"):
        stiff(1000.0)


@slow
def test_a_step_far_too_large_is_taken_back():
    """The population's spread says nothing of the width of two narrow modes."""
    model = smcjax.Model(dist.Normal(0.0, 3.0), lambda x: normal_terms(jnp.abs(x), 3.0, 0.05))
    result = run(model)
    assert_evidence(result, np.log(2) + normal_terms(0.0, 3.0, np.hypot(3, 0.05)))


@slow
def test_refinement_recycling_and_a_start_in_64_bits(x64):
    options = {"start": dist.Exponential(0.5), "recycle": smcjax.estimators.recycling()}
    result = smcjax.sample(KEY, skewed(), move=VARIANTS["hmc"], **options)
    assert result.refined
    assert_evidence(result, SKEWED_LOG_EVIDENCE, max_se=0.005)
    miss = result.recycled["cis_pp"].log_evidence - SKEWED_LOG_EVIDENCE
    assert abs(miss) < 4 * result.smc_log_evidence_se


def exact_map(key, x, before, after):
    """Between the tempered posteriors of `gaussian_copies`."""
    scale = jnp.sqrt((1 + before) / (1 + after))
    return after / (1 + after) + scale * (x - before / (1 + before)), -x.size * jnp.log(scale)


def test_an_exact_transport_has_equal_weights_however_far_it_goes():
    model, truth = gaussian_copies(50)
    move = moves.forward_backward(exact_map, lambda *_: 0.0)
    result = run(model, move, path=paths.tempering(schedule=[0.3, 1.0]))
    assert result.log_evidence == pytest.approx(truth, abs=1e-3)
    np.testing.assert_allclose(result.history.ess[:2], result.weights.size, rtol=1e-4)


@slow
@pytest.mark.parametrize("levels", [False, True])
def test_a_transport_reaches_a_support_that_no_particle_began_in(levels):
    def shift(key, x, before, after):
        return x + (after - jnp.maximum(before, 0)) * (1 if levels else 30), 0.0

    score = (lambda x: x) if levels else (lambda x: jnp.where(x > 30, 0.0, -jnp.inf))
    path = paths.levels(30.0) if levels else paths.tempering(schedule=[1.0])
    move = moves.forward_backward(shift, lambda *_: 0.0)
    sampler = smcjax.Sampler(smcjax.Model(dist.Exponential(), score), move=move, path=path)
    assert pilot_of(sampler).smc_log_evidence == pytest.approx(-30, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"persistence": 1.0}, "never refresh"),
        ({"num_steps": 0}, "num_steps=0"),
        ({"step_size": -1.0}, "step_size"),
        ({"num_chains": 4}, "leave out num_chains"),
        ({"keep_iterates": True, "num_steps": 2}, "leave out num_steps"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        moves.unadjusted_hmc(**options)


def test_a_move_that_does_not_suit_is_refused():
    with pytest.raises(ValueError, match="leave kernel out"):
        run(gaussian(), kernel=kernels.hmc())
    with pytest.raises(ValueError, match="all are discrete"):
        run(smcjax.Model(dist.Poisson(1.0), lambda n: -1.0 * n))
    with pytest.raises(TypeError, match="forward must return a pair"):
        run(gaussian(), moves.forward_backward(lambda key, x, *_: x, lambda *_: 0.0))


def test_it_is_joined_by_the_kernel_for_integers():
    prior = {"n": dist.Poisson(2.0), "x": dist.Normal()}
    model = smcjax.Model(prior, lambda p: dist.Normal(p["n"] + p["x"]).log_prob(5.0))
    sampler = smcjax.Sampler(model, 200, move=smcjax.moves.unadjusted_langevin())
    assert jax.eval_shape(sampler.run, KEY).particles["n"].shape == (200,)
