"""Stored runs keep opening: every kind of file of format version 1, and the default's since."""

import itertools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import smcjax
from smcjax import ssm
from smcjax.storage import _archive as archive
from tests.storage import released
from tests.support import assert_evidence

FOLDER = Path(__file__).with_name("version1")
RECORD = json.loads((FOLDER / "record.json").read_text())


def loaded(name):
    return smcjax.load(FOLDER / f"{name}.result.zip")


@pytest.mark.parametrize("name", released.RESULTS)
def test_a_result_opens_whole(name, tmp_path):
    result = loaded(name)
    with np.load(FOLDER / f"{name}.result.zip") as stored:
        arrays = {stored[key].tobytes() for key in stored if key != "header.json"}
    assert arrays <= {np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)}
    smcjax.save(tmp_path / "again", result)
    assert jax.tree.structure(smcjax.load(tmp_path / "again")) == jax.tree.structure(result)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::smcjax.SamplingWarning")
@pytest.mark.parametrize("name", released.RESULTS)
def test_a_result_prints_as_it_did(name):
    assert repr(loaded(name)) == RECORD["printed"][name]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor mixing")
def test_results_can_be_built_on():
    new = smcjax.sample(released.key(1), released.measured(), 2500, max_stages=200)
    pooled = smcjax.pool([loaded("default"), new])
    assert pooled.log_evidence == pytest.approx(-20.9821, abs=0.005)
    frozen = smcjax.Sampler(released.measured(), 2500).frozen(loaded("default"))
    assert frozen.run(released.key()).log_evidence == pytest.approx(-20.9821, abs=0.3)
    assert ssm.pmmh(released.key(1), released.filtered(), 50, 4, start=loaded("pmmh")).ok


@pytest.mark.parametrize(
    "name",
    [
        x if x == "default" else pytest.param(x, marks=pytest.mark.slow)
        for x in [*released.CHECKPOINTS, "abc_later", "population_later"]
    ],
)
def test_a_checkpoint_goes_on_as_the_run_that_it_was(name, tmp_path):
    file, name = FOLDER / f"{name}.checkpoint.zip", name.removesuffix("_later")
    unbroken = RECORD["unbroken"][name]
    result = released.CHECKPOINTS[name][0](checkpoint=shutil.copy(file, tmp_path))
    done, stored = (np.load(file)[f"state.{x}"] for x in ("num_stages", "history.log_evidence"))
    np.testing.assert_array_equal(result.history.log_evidence[:done], stored[:done])
    assert result.ok and abs(result.num_stages - unbroken["num_stages"]) <= 1
    # Another compiler rounds differently, and one changed acceptance then parts the two runs.
    error = np.hypot(result.log_evidence_se, unbroken["log_evidence_se"])
    assert abs(result.log_evidence - unbroken["log_evidence"]) < 4 * error


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_checkpoint_of_the_phases_goes_on(version, tmp_path):
    file = FOLDER.with_name(f"version{version}") / "default.checkpoint.zip"
    result = released.phased(checkpoint=shutil.copy(file, tmp_path))
    stored = archive.read(file, "checkpoint")[1]
    done = stored["num_stages"]
    assert 0 < done < result.num_stages
    np.testing.assert_array_equal(result.history.ess[:done], stored["history.ess"][:done])
    assert result.trusted and result.log_evidence == pytest.approx(-20.9821, abs=0.005)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_result_of_the_phases_opens(version):
    result = smcjax.load(FOLDER.with_name(f"version{version}") / "default.result.zip")
    assert result.trusted and result.log_evidence == pytest.approx(-20.9821, abs=0.005)


@pytest.mark.parametrize(
    ("name", "version"),
    [
        pytest.param(*case, marks=() if case == ("custom", 1) else pytest.mark.slow)
        for case in itertools.product(released.PARTS, [1, 3, 4])
    ],
)
@pytest.mark.filterwarnings("ignore:Poor mixing")
def test_a_checkpoint_with_other_parts_goes_on(name, version, tmp_path):
    file = FOLDER.with_name(f"version{version}") / f"{name}.checkpoint.zip"
    result = released.PARTS[name](checkpoint=shutil.copy(file, tmp_path))
    stored = archive.read(file, "checkpoint")[1]
    done = stored["num_stages"]
    assert 0 < done < result.num_stages
    np.testing.assert_array_equal(result.history.ess[:done], stored["history.ess"][:done])
    assert_evidence(result, -20.9821, max_se=0.5)
    for estimate in result.recycled.values():
        assert estimate.log_evidence == pytest.approx(-20.9821, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("version", [4, 5])
@pytest.mark.parametrize("name", released.CHANGED)
def test_a_checkpoint_goes_on_with_the_default_that_wrote_it(name, version, tmp_path):
    file = FOLDER.with_name(f"version{version}") / f"{name}.checkpoint.zip"
    result = released.CHANGED[name][0](checkpoint=shutil.copy(file, tmp_path))
    stored = archive.read(file, "checkpoint")[1]
    done = stored["num_stages"]
    assert 0 < done < result.num_stages
    np.testing.assert_array_equal(result.history.ess[:done], stored["history.ess"][:done])
    truth = RECORD["unbroken"]["abc"] if name == "abc" else {"log_evidence": -20.9821}
    error = np.hypot(result.log_evidence_se, truth.get("log_evidence_se", 1e-4))
    assert result.ok and abs(result.log_evidence - truth["log_evidence"]) < 4 * error
