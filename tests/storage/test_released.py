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
from smcjax._running import _archive as archive
from tests.storage import released, released_5
from tests.support import assert_evidence

FOLDER = Path(__file__).with_name("version1")
FIFTH = FOLDER.with_name("version5")
RECORD, FIFTH_RECORD = (json.loads((x / "record.json").read_text()) for x in (FOLDER, FIFTH))
RESULTS = [(FOLDER, x) for x in released.RESULTS] + [(FIFTH, x) for x in released_5.RESULTS]
every_result = pytest.mark.parametrize(
    ("folder", "name"), RESULTS, ids=lambda x: getattr(x, "name", x)
)


def loaded(name, folder=FOLDER):
    return smcjax.load(folder / f"{name}.result.zip")


@every_result
def test_a_result_opens_whole(folder, name, tmp_path):
    result = loaded(name, folder)
    with np.load(folder / f"{name}.result.zip") as stored:
        arrays = {stored[key].tobytes() for key in stored if key != "header.json"}
    assert arrays <= {np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)}
    smcjax.save(tmp_path / "again", result)
    assert jax.tree.structure(smcjax.load(tmp_path / "again")) == jax.tree.structure(result)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::smcjax.SamplingWarning")
@every_result
def test_a_result_prints_as_it_did(folder, name):
    assert (
        repr(loaded(name, folder)) == (FIFTH_RECORD if folder == FIFTH else RECORD)["printed"][name]
    )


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
        x
        if x in ("default", "unrefined", "abc", "abc_later")
        else pytest.param(x, marks=pytest.mark.slow)
        for x in [*released.CHECKPOINTS, "abc_later", "population_later"]
    ],
)
def test_a_checkpoint_goes_on_to_the_answer_of_its_run(name, tmp_path):
    file, name = FOLDER / f"{name}.checkpoint.zip", name.removesuffix("_later")
    unbroken = RECORD["unbroken"][name]
    result = released.CHECKPOINTS[name][0](checkpoint=shutil.copy(file, tmp_path))
    done, stored = (np.load(file)[f"state.{x}"] for x in ("num_stages", "history.log_evidence"))
    np.testing.assert_array_equal(result.history.log_evidence[:done], stored[:done])
    assert result.ok and result.num_stages > done
    error = np.hypot(result.log_evidence_se, unbroken["log_evidence_se"])
    assert abs(result.log_evidence - unbroken["log_evidence"]) < 4 * error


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
def test_a_checkpoint_goes_on_although_the_default_has_changed(name, version, tmp_path):
    file = FOLDER.with_name(f"version{version}") / f"{name}.checkpoint.zip"
    result = released.CHANGED[name][0](checkpoint=shutil.copy(file, tmp_path))
    stored = archive.read(file, "checkpoint")[1]
    done = stored["num_stages"]
    assert 0 < done < result.num_stages
    np.testing.assert_array_equal(result.history.ess[:done], stored["history.ess"][:done])
    truth = RECORD["unbroken"]["abc"] if name == "abc" else {"log_evidence": -20.9821}
    error = np.hypot(result.log_evidence_se, truth.get("log_evidence_se", 1e-4))
    assert result.ok and abs(result.log_evidence - truth["log_evidence"]) < 4 * error


def _copied(name, tmp_path):
    for file in FIFTH.glob(f"{name}.checkpoint.zip*"):
        shutil.copy(file, tmp_path)
    return tmp_path / f"{name}.checkpoint.zip"


def _assert_goes_on(result, name):
    """It keeps the file's history and counts, and reaches the answer of the unbroken run."""
    stored, unbroken = np.load(FIFTH / f"{name}.checkpoint.zip"), FIFTH_RECORD["unbroken"][name]
    done, spent = stored["num_stages"], stored["history.num_evaluations"]
    np.testing.assert_array_equal(result.history.num_evaluations[:done], spent[:done])
    np.testing.assert_array_equal(result.history.ess[:done], stored["history.ess"][:done])
    assert result.ok and result.num_evaluations >= spent.sum() + stored["other_evaluations"]
    error = np.hypot(result.log_evidence_se, unbroken["log_evidence_se"])
    assert abs(result.log_evidence - unbroken["log_evidence"]) < 4 * error


@pytest.mark.filterwarnings("ignore:Poor mixing")
@pytest.mark.parametrize(
    "name",
    [
        x if x.startswith(("default", "on_host")) else pytest.param(x, marks=pytest.mark.slow)
        for x in released_5.CHECKPOINTS
    ],
)
def test_a_checkpoint_of_version_5_goes_on(name, tmp_path):
    result = released_5.CHECKPOINTS[name][0](checkpoint=_copied(name, tmp_path))
    _assert_goes_on(result, name)
    if name.endswith("finished"):
        unbroken = FIFTH_RECORD["unbroken"][name]
        assert result.num_evaluations == unbroken["num_evaluations"]
        assert result.log_evidence == unbroken["log_evidence"]


@pytest.mark.heavy
@pytest.mark.parametrize("name", released_5.JOURNALS)
def test_a_run_that_was_lost_within_a_stage_goes_on(name, tmp_path):
    """A journal knows its points by their bits, which only the same compiler gives again."""
    run, function, _ = released_5.JOURNALS[name]
    call, arrays = archive.read(path := _copied(name, tmp_path), "checkpoint")
    result = run(counted := released_5.Counted(function), checkpoint=path)
    _assert_goes_on(result, name)
    # After its first stage, today's sampler asks for other points.
    if call["jax"] == jax.__version__ and name != "on_host_journal":
        assert counted.calls < result.num_evaluations - arrays["counts"][0]


def test_an_earlier_file_of_a_named_sampler_is_not_taken_over(tmp_path):
    with pytest.raises(ValueError, match="another configuration"):
        smcjax.sample(
            released.key(),
            released.measured(),
            400,
            max_stages=20,
            checkpoint=_copied("given", tmp_path),
        )
