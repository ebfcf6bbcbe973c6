import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import smcjax
from tests.support import KEY, WALK

CALLS = []


def with_blobs(x):
    CALLS.append(np.size(x["scale"]))
    derived = {"scale": 1e9 + x["scale"], "pair": np.stack([x["mean"], -x["mean"]], axis=-1)}
    return stats.norm.logpdf(1.0, x["mean"], x["scale"]), derived


def model_of(function, batched=True):
    prior = {"mean": dist.Normal(), "scale": stats.lognorm(0.3)}
    return smcjax.Model(prior, smcjax.on_host(function, batched=batched, derived=True))


def assert_by_particle(result):
    kept, particles = np.asarray(result.weights) > 0, jax.device_get(result.particles)
    np.testing.assert_allclose(result.derived["pair"][kept, 1], -particles["mean"][kept], 1e-6)


@pytest.mark.parametrize("batched", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_they_cost_no_call_and_keep_their_digits_in_files_and_exports(batched, tmp_path):
    CALLS.clear()
    result = smcjax.sample(KEY, model_of(with_blobs, batched))
    assert sum(CALLS) == result.num_evaluations == result.history.num_evaluations.sum()
    assert_by_particle(result)
    row, own = result.summary()["derived.scale"], result.summary()["scale"]
    assert (row["mean"] - 1e9, row["mean_se"]) == pytest.approx((own["mean"], own["mean_se"]), 1e-3)
    smcjax.save(tmp_path / "run", result)
    posterior = smcjax.load(tmp_path / "run").to_arviz().posterior
    np.testing.assert_allclose(posterior["derived.scale"] - 1e9, posterior["scale"], atol=1e-5)
    assert posterior["pair"].shape[2:] == (2,)


def test_those_that_were_not_kept_are_found_again_and_counted(monkeypatch):
    monkeypatch.setattr("smcjax._models._ledger._MOST_BYTES", 50_000)
    CALLS.clear()
    result = smcjax.sample(KEY, model_of(with_blobs))
    assert sum(CALLS) == result.num_evaluations > result.history.num_evaluations.sum()
    assert_by_particle(result)


def test_a_pair_that_was_not_announced_is_explained():
    with pytest.raises(ValueError, match="pass derived=True"):
        smcjax.sample(KEY, smcjax.Model(dist.Normal(), smcjax.on_host(lambda x: (x, {"a": x}))))


def test_under_jit_and_in_a_pool():
    model = model_of(with_blobs)
    run = jax.jit(lambda key: smcjax.sample(key, model, 500, **WALK))
    assert_by_particle(smcjax.pool([run(key) for key in jax.random.split(KEY)]))


@pytest.mark.parametrize(
    "function, words",
    [
        (lambda x: 0.0, "no such pair"),
        (lambda x: (0.0, "text"), "holds <U4"),
        (lambda x: (0.0, np.zeros(1 + (x["mean"] > 0))), "same shapes at every point"),
    ],
)
def test_a_wrong_answer_is_explained(function, words):
    with pytest.raises(ValueError, match=words):
        smcjax.sample(KEY, model_of(function, batched=False))
