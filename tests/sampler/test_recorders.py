"""`record=`, and `kernels.custom` beside the other parts."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax
from tests.support import (
    GAUSSIAN_LOG_EVIDENCE,
    KEY,
    WALK,
    assert_evidence,
    assert_identical,
    assert_unbiased,
    evidence_ratios,
    frozen_runs,
    gaussian,
    mesh_of,
)

slow = pytest.mark.slow


def figures(particles, weights):
    return {"mean": weights @ particles, "above": jnp.sum(particles > 0), "both": [True, 1.5]}


def walk(key, here, scale):
    return here.position + scale * jax.random.normal(key, here.position.shape)


CUSTOM = smcjax.kernels.custom(walk, tune=lambda draws: 2 * draws.std(axis=0))


@slow
@pytest.mark.parametrize("options", [{}, WALK, {"kernel": CUSTOM, "mesh": 2}])
def test_records_change_no_draw_and_survive_files(options, tmp_path):
    options = options | ({"mesh": mesh_of(2)} if "mesh" in options else {})

    def run(**more):
        return smcjax.sample(KEY, gaussian(scale=0.05), 4000, max_stages=40, **options, **more)

    with pytest.warns(smcjax.SamplingWarning, match="ran out"):
        run(record=figures, checkpoint=tmp_path / "run", max_evaluations=6000)
    result = run(record=figures, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(result.particles, run().particles, rtol=1e-4)
    last = int(result.num_stages) - 1
    assert result.records["mean"][last] == pytest.approx(float(result.mean()), rel=1e-5)
    assert result.records["above"][last:].tolist() == [4000] + [0] * (39 - last)
    assert np.isfinite(result.records["mean"][: last + 1]).all()
    smcjax.save(tmp_path / "result", result)
    assert_identical(smcjax.load(tmp_path / "result").records, result.records)


@slow
def test_a_custom_kernel_can_be_frozen():
    assert_unbiased(
        evidence_ratios(frozen_runs(gaussian(), kernel=CUSTOM), GAUSSIAN_LOG_EVIDENCE), 1
    )


@slow
def test_a_custom_kernel_is_joined_by_one_for_integers():
    prior = {"count": dist.Bernoulli(0.5), "x": dist.Normal()}
    model = smcjax.Model(prior, lambda p: dist.Normal(p["x"]).log_prob(2.0 * p["count"]))
    truth = np.log((1 + np.exp(-1)) / 2) - np.log(4 * np.pi) / 2
    assert_evidence(smcjax.sample(KEY, model, kernel=CUSTOM), truth)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"record": "mean"}, TypeError, "record must be a function"),
        ({"record": lambda particles: 0.0}, TypeError, r"calling record\(particles, weights\)"),
        ({"record": lambda *_: "text"}, TypeError, r"calling record\(particles, weights\)"),
        ({"kernel": smcjax.kernels.custom(lambda key, x, _: jnp.ones(3))}, ValueError, "shape"),
        ({"kernel": smcjax.kernels.custom(walk, tune=lambda: 1)}, TypeError, "calling tune"),
    ],
)
def test_a_mistake_is_named_at_once(options, error, words):
    with pytest.raises(error, match=words):
        smcjax.Sampler(gaussian(), 400, **WALK | options)
