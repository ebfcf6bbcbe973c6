import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smcjax
from smcjax import densities, kernels, moves
from smcjax._core import Particles, Population
from smcjax._models import FlatModel, layout_of
from smcjax.densities import Preconditioner
from smcjax.densities._elliptical import Elliptical
from smcjax.kernels import Chains, Stage
from smcjax.kernels._independent import pairwise_acceptance
from smcjax.paths import Tempered
from tests.support import (
    KEY,
    assert_evidence,
    assert_mean,
    assert_unbiased,
    gaussian_copies,
    normal_terms,
)

SIZE = 20_000
log_weights = st.lists(
    st.floats(-200, 200, width=16) | st.just(-np.inf), min_size=12, max_size=12
).map(np.array)


def after_steps(kernel, tune, count, **options):
    """Step exact standard normal draws."""
    joint = smcjax.Model(dist.Normal(), lambda x: 0 * x)._joint
    model = FlatModel(joint, layout_of(joint), SIZE, with_gradient=False)
    step = functools.partial(kernel.step, stage=Stage(model, Tempered(jnp.ones(())), **options))

    @jax.jit
    def run(position):
        chains = Chains.start(model.evaluate(position)[0], tune(kernel.init(model.layout, SIZE)))
        return jax.lax.fori_loop(0, count, lambda i, c: step(jax.random.fold_in(KEY, i), c), chains)

    return run(np.random.default_rng(0).normal(size=(1, SIZE)))


def off_centre(density):
    """N(1, 4)."""
    scale = Preconditioner(jnp.full(1, 2.0))
    return Elliptical(jnp.ones(1), scale, scale.inverse(), density.radial)


@pytest.mark.parametrize(("ratio", "mean", "variance"), [(True, 0, 1), (False, 0.2, 0.8)])
def test_the_proposal_ratio_keeps_the_target(ratio, mean, variance, monkeypatch):
    if not ratio:
        monkeypatch.setattr(Elliptical, "log_prob", lambda self, x: 0 * x[0])
    chains = after_steps(kernels.independent(densities.gaussian()), off_centre, 50)
    assert_unbiased(chains.particles.position[0], mean)
    assert_unbiased((chains.particles.position[0] - mean) ** 2, variance)


@given(log_weights, log_weights)
def test_the_pairwise_acceptance_is_the_mean_over_all_pairs(old, new):
    old = np.maximum(old, -200)  # a particle always has density
    expected = np.mean(np.exp(np.minimum(new - old[:, None], 0)))
    assert jax.jit(pairwise_acceptance)(old, new) == pytest.approx(expected, abs=1e-5)


def test_a_trial_step_estimates_the_same_acceptance_from_all_pairs():
    kernel = kernels.independent(densities.gaussian())
    plain, trial = (after_steps(kernel, off_centre, 1, trial=x) for x in (False, True))
    assert plain.acceptance != trial.acceptance
    assert trial.acceptance == pytest.approx(float(plain.acceptance), abs=2 / np.sqrt(SIZE))


@pytest.mark.parametrize(
    ("move", "kernel"),
    [
        (moves.resample_move(), kernels.copula()),
        (moves.waste_free(), kernels.independent(densities.mixture())),
    ],
)
def test_independent_proposals_keep_mode_weights_right(move, kernel):
    def log_likelihood(x):
        left, right = normal_terms(x, -3.0, 0.1).sum(), normal_terms(x, 3.0, 0.1).sum()
        return jnp.logaddexp(jnp.log(0.1) + left, jnp.log(0.9) + right)

    model = smcjax.Model(dist.Normal(jnp.zeros(2), 10.0), log_likelihood)
    result = smcjax.sample(KEY, model, 5000, move=move, kernel=kernel, refine=False)
    assert_evidence(result, -3.2666 * 2)
    assert_mean(result, 0.9, lambda x: x[0] > 0, max_se=0.008)


def test_a_cycle_steps_every_kernel_and_gets_a_spectral_estimator():
    model, log_evidence = gaussian_copies(2, scale=0.3)
    kernel = kernels.cycle(kernels.random_walk(), kernels.independent(densities.student_t()))
    result = smcjax.sample(KEY, model, 7500, kernel=kernel, refine=False)
    assert result.history.num_evaluations[0] == 2 * (7500 - 100)
    assert result._final.errors.tracker.method == "tukey_hanning"
    assert_evidence(result, log_evidence)


@pytest.mark.parametrize(("weights", "share"), [([1, 3], 0.25), (None, 0.2)])
def test_a_mixture_follows_its_weights_or_favours_the_kernel_that_moves(weights, share):
    kernel = kernels.mixture(
        kernels.random_walk(step_size=1e-4), kernels.random_walk(), weights=weights
    )
    sampler = smcjax.Sampler(
        gaussian_copies(1, 0.01)[0], 5000, move=moves.waste_free(5), kernel=kernel
    )
    choice = sampler.step(sampler.step(sampler.init(KEY))).tuning
    assert choice.probabilities[0] == pytest.approx(share, abs=1e-3)
    used = choice.evaluations[0] / choice.evaluations.sum()
    assert used == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / 999))


@pytest.mark.slow
def test_nested_mixtures_choose_independently_and_a_trial_tries_all():
    still, wild = (kernels.random_walk(step_size=size) for size in (1e-6, 1e6))
    kernel = kernels.mixture(kernels.mixture(still, wild, weights=[1, 1]), wild, weights=[1, 1])
    positions = jnp.linspace(-1, 1, SIZE)
    population = Population.equally_weighted(Particles(positions[None], positions, positions), 1)

    def tune(tuning):
        return kernel.tune(tuning, population)

    assert after_steps(kernel, tune, 400).acceptance == pytest.approx(0.25, abs=4 * 0.433 / 20)
    trial = after_steps(kernel, tune, 1, trial=True)
    assert trial.acceptance == pytest.approx(0.25, abs=1e-3) and trial.num_steps == 1


def test_bad_compositions_are_refused():
    with pytest.raises(ValueError, match="kernels is empty"):
        kernels.cycle()
    with pytest.raises(TypeError, match="each kernel must be made by a call"):
        kernels.cycle(kernels.hmc)
    with pytest.raises(ValueError, match="one number for each of the 1 kernels"):
        kernels.mixture(kernels.hmc(), weights=[0.5, 0.5])
