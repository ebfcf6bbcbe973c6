import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcjax
from smcjax import densities, estimators, kernels, moves
from smcjax._backend import pytree
from smcjax._core import Particles
from smcjax.estimators import Archive
from tests.support import KEY, assert_unbiased, many_runs

SIZE = 1000
# The posterior is Gamma(21, rate 1.02).
MODEL = smcjax.Model(dist.Exponential(0.02), lambda rate: dist.Poisson(rate).log_prob(20))
LOG_EVIDENCE = stats.nbinom(1, 0.02 / 1.02).logpmf(20)
OPTIONS = {
    "move": moves.resample_move(),
    "kernel": kernels.independent(densities.student_t()),
    "refine": False,
}


@pytree
class Shifted:
    mean: jax.Array

    def log_density(self, particles):
        return jax.scipy.stats.norm.logpdf(particles.position[0], self.mean)


def test_the_estimators_match_their_definitions():
    means, sizes = [0.0, 1.0, 2.0], [4, 8, 12]
    samples = [
        np.random.default_rng(n).normal(m, size=n) for m, n in zip(means, sizes, strict=True)
    ]

    def particles(x):
        return Particles(jnp.array(x)[None], stats.norm.logpdf(x), -((x - 3) ** 2))

    @jax.jit
    def estimate():
        archive = Archive.starting_with(particles(samples[0]), Shifted(jnp.zeros(())), 5, 24)
        for mean, x in zip(means[1:], samples[1:], strict=True):
            archive = archive.next_stage(Shifted(mean))
            for half in np.split(x, 2):
                archive = archive.add(particles(half), stats.norm(mean).logpdf(half))
        return archive.combined(), archive.mixed(archive.buffer)

    def target(x):
        return stats.norm.pdf(x) * np.exp(-((x - 3) ** 2))

    def ess(w):
        return w.sum() ** 2 / np.sum(w**2)

    own = [target(x) / stats.norm(m).pdf(x) for m, x in zip(means, samples, strict=True)]
    each = np.array([ess(w) for w in own])
    weights = np.concatenate([e / each.sum() * w / w.sum() for e, w in zip(each, own, strict=True)])
    cis = np.log(each @ [w.mean() for w in own] / each.sum()), each.sum(), weights
    x = np.concatenate(samples)
    mixed = target(x) / (stats.norm(means).pdf(x[:, None]) @ sizes)
    demix = np.log(mixed.sum()), ess(mixed), mixed / mixed.sum()
    for found, expected in zip(jax.tree.leaves(estimate()), [*cis, *demix], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-8)


def test_every_estimator_is_right_and_candidates_beat_plain_smc():
    recycle = estimators.recycling(max_particles=5 * SIZE, max_candidates=20 * SIZE)
    runs = many_runs(MODEL, 40, SIZE, recycle=recycle, **OPTIONS)
    assert runs.trusted.all()
    assert runs.recycled.keys() == {"cis_pp", "demix_pp", "cis_ip", "demix_ip"}
    for name, answer in runs.recycled.items():
        assert_unbiased(answer.log_evidence, LOG_EVIDENCE)
        assert_unbiased(answer.mean(), 21 / 1.02)
        assert_unbiased(answer.mean(jnp.log), special.digamma(21) - np.log(1.02))
        assert np.all(answer.ess > SIZE)
        if name.endswith("ip"):
            assert answer.log_evidence.std() < runs.log_evidence.std() / 3


@pytest.mark.slow
def test_evidence_needs_no_buffer_and_a_full_buffer_is_reported():
    lean = smcjax.sample(KEY, MODEL, SIZE, recycle=estimators.recycling(), **OPTIONS)
    assert lean.recycled.keys() == {"cis_pp", "cis_ip"}
    assert max(leaf.size for leaf in jax.tree.leaves(lean.recycled)) == 1
    with pytest.raises(ValueError, match="Only the evidence was kept"):
        lean.recycled["cis_ip"].mean()
    small = estimators.recycling(max_candidates=2 * SIZE + 1)
    with pytest.warns(smcjax.SamplingWarning, match="buffer was full"):
        full = smcjax.sample(KEY, MODEL, SIZE, recycle=small, **OPTIONS)
    cis, demix = full.recycled["cis_ip"], full.recycled["demix_ip"]
    assert cis.log_evidence == pytest.approx(float(lean.recycled["cis_ip"].log_evidence), abs=1e-5)
    assert demix.log_evidence == pytest.approx(LOG_EVIDENCE, abs=4 / float(demix.ess) ** 0.5)


@pytest.mark.slow
def test_particles_are_recycled_with_any_kernel_and_move():
    recycle = estimators.recycling(max_particles=20 * SIZE)
    kernel = kernels.random_walk()
    runs = many_runs(MODEL, 40, 4 * SIZE, kernel=kernel, recycle=recycle, refine=False)
    assert runs.recycled.keys() == {"cis_pp", "demix_pp"}
    for answer in runs.recycled.values():
        assert_unbiased(answer.log_evidence, LOG_EVIDENCE)
        assert_unbiased(answer.mean(), 21 / 1.02)


def test_many_small_additions_far_from_zero_are_not_rounded_away():
    draws = Particles(jnp.zeros((1, 2)), jnp.zeros(2), jnp.full(2, -1e4))
    archive = Archive.starting_with(draws, Shifted(0.0), 1, 0)
    archive = jax.lax.fori_loop(1, 10_000, lambda _, a: a.add(draws, draws.log_prior), archive)
    log_evidence, ess, _ = archive.combined()
    assert log_evidence == pytest.approx(-1e4, abs=2e-3) and ess == pytest.approx(20_000)
