"""Recycled evidences of frozen runs are unbiased, however small the runs."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from smcjax import densities, estimators, kernels, moves
from smcjax.estimators import Archive
from tests.support import KEY, SKEWED_LOG_EVIDENCE, frozen_runs, pilot_of, skewed, z_scores

slow = pytest.mark.slow
PROPOSAL = kernels.independent(densities.student_t())
BUFFERS = estimators.recycling(max_particles=2400, max_candidates=4800)


def misses(runs, log_evidence):
    """Each estimator's, in standard errors."""
    ratios = {name: np.exp(x.log_evidence - log_evidence) for name, x in runs.recycled.items()}
    assert all(x.std() / np.sqrt(x.size) < 0.01 for x in ratios.values())
    return {name: z_scores(x, 1.0) for name, x in ratios.items()}


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"move": moves.resample_move(2), "kernel": PROPOSAL},
        {"move": moves.waste_free(4), "kernel": kernels.copula()},
        {"move": moves.resample_move(2), "kernel": kernels.mixture(kernels.mala(), PROPOSAL)},
    ],
    ids=["standard", "waste-free", "mixture"],
)
def test_all_four_are_unbiased(options):
    runs = frozen_runs(skewed(), recycle=BUFFERS, **options)
    found = misses(runs, SKEWED_LOG_EVIDENCE)
    assert len(found) == 4 and max(found.values()) < 4
    assert runs.recycled["cis_ip"].weights.shape[1] == 4800 * 16 // 400


@slow
def test_a_runs_own_weights_would_bias_it(monkeypatch):
    combined = Archive.combined
    monkeypatch.setattr(Archive, "combined", lambda self, fixed: combined(self))
    options = {"move": moves.resample_move(3), "kernel": PROPOSAL}
    runs = frozen_runs(skewed(), 200_000, recycle=estimators.recycling(), **options)
    assert max(misses(runs, SKEWED_LOG_EVIDENCE).values()) > 4


@slow
def test_runs_that_die_count_too():
    model = smcjax.Model(dist.Normal(), lambda x: jnp.where(x > 1.5, 1.5 - x, -jnp.inf))
    runs = frozen_runs(model, move=moves.resample_move(2), kernel=PROPOSAL, recycle=BUFFERS)
    assert 0.2 < np.mean(~runs.ok) < 0.5
    assert max(misses(runs, 2 + jax.scipy.special.log_ndtr(-2.5)).values()) < 4


@slow
def test_one_eager_run_on_a_finer_schedule():
    options = {"move": moves.resample_move(2), "kernel": PROPOSAL, "recycle": BUFFERS}
    sampler = smcjax.Sampler(skewed(), 400, refine=False, **options)
    result = sampler.frozen(pilot_of(sampler), 2000, num_stages=12).run(KEY)
    for answer in result.recycled.values():
        assert abs(answer.log_evidence - SKEWED_LOG_EVIDENCE) < 0.05
        assert abs(answer.mean() - 1 / 3) < 0.01
