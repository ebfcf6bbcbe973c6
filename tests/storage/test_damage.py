"""A damaged or hostile file gives the same result or a `ValueError`, in little memory."""

import contextlib
import io
import json
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import smcjax
from smcjax._running import _archive as archive
from tests.support import assert_identical

FOLDER = Path(__file__).with_name("version1")
INTACT = FOLDER / "filter.result.zip"
CHECKPOINT = FOLDER / "abc.checkpoint.zip"
shares_a_file = settings(max_examples=300, suppress_health_check=list(HealthCheck))

with zipfile.ZipFile(INTACT) as opened:
    MEMBERS = {name: opened.read(name) for name in opened.namelist()}
HEADER = json.loads(MEMBERS["header.json"])


def written(path, compression=zipfile.ZIP_STORED, **changed):
    with zipfile.ZipFile(path, "w", compression) as own:
        for name, content in (MEMBERS | changed).items():
            own.writestr(name, content)
    return path


def flipped(source, place, bit, path):
    content = bytearray(source.read_bytes())
    content[place % len(content)] ^= 1 << bit
    path.write_bytes(content)
    return path


@shares_a_file
@given(st.integers(0, INTACT.stat().st_size), st.integers(0, 7))
def test_any_bit_of_a_result_flipped(tmp_path, place, bit):
    try:
        result = smcjax.load(flipped(INTACT, place, bit, tmp_path / "run"))
    except ValueError:
        return
    assert_identical(result, smcjax.load(INTACT))


@settings(shares_a_file, max_examples=100)
@given(st.integers(-3000, -1), st.integers(0, 7))
def test_any_bit_of_a_checkpoints_directory_flipped(tmp_path, place, bit):
    try:
        found = archive.read(flipped(CHECKPOINT, place, bit, tmp_path / "run"), "checkpoint")
    except ValueError:
        return
    np.testing.assert_equal(found, archive.read(CHECKPOINT, "checkpoint"))


_KEYS = [
    "array",
    "dtype",
    "structure",
    "class",
    "object",
    "named",
    "record",
    "fields",
    "dict",
    "list",
]
_WORDS = ["ssm.FilterResult", "result/weights", "models.Layout", "object", "float32", *_KEYS]
_NODES = st.recursive(
    st.none() | st.integers() | st.sampled_from(_WORDS),
    lambda own: (
        st.lists(own, max_size=3) | st.dictionaries(st.sampled_from(_KEYS), own, max_size=2)
    ),
    max_leaves=6,
)


@settings(shares_a_file, max_examples=100)
@given(st.sampled_from(list(HEADER)), _NODES)
def test_any_other_header(tmp_path, name, node):
    path = written(tmp_path / "run", **{"header.json": json.dumps(HEADER | {name: node})})
    try:
        result = smcjax.load(path)
    except ValueError:
        return
    assert_identical(result, smcjax.load(INTACT))


@settings(shares_a_file, max_examples=100)
@given(st.data(), _NODES)
def test_any_other_field_of_the_present_format(tmp_path, data, node):
    smcjax.save(path := tmp_path / "run", smcjax.load(INTACT))
    meta, arrays = archive.read(path, "result")
    meta["fields"][data.draw(st.sampled_from(sorted(meta["fields"])))] = node
    archive.write(path, "result", meta, arrays)
    with contextlib.suppress(ValueError):  # only a field that held no array can take another value
        np.testing.assert_array_equal(smcjax.load(path).weights, smcjax.load(INTACT).weights)


def _declaring(shape, descr="<f4"):
    stream = io.BytesIO()
    fields = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, fields)
    return {"result/weights.npy": stream.getvalue()}


def _with_tree(text, version=4):
    return {
        "header.json": json.dumps(HEADER | {"meta": "@", "version": version}).replace('"@"', text)
    }


@pytest.mark.parametrize(
    "changed",
    [
        _declaring((10**10,)),
        _declaring((0, 2**62)),
        _declaring((), "O"),
        _with_tree('{"list": [' * 10_000 + "]}" * 10_000),
        _with_tree('{"list": [' * 200 + "]}" * 200),
        _with_tree('{"list": [' * 200 + "]}" * 200, version=3),
        _with_tree(json.dumps({"record": "run", "fields": {}})),
        _with_tree(json.dumps({"list": [{"array": "result/weights"}] * 1000})),
        _with_tree(json.dumps({"list": [{"named": f"N{i}", "fields": []} for i in range(5000)]})),
        {"result/weights.npy": bytes(5 * 10**7), "compression": zipfile.ZIP_DEFLATED},
    ],
)
def test_a_hostile_file(tmp_path, changed):
    path = written(tmp_path / "run", **changed)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            smcjax.load(path)
        assert tracemalloc.get_traced_memory()[1] < 50 * path.stat().st_size + 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("typed", ["~/run.zip", Path("~/run.zip"), "$HOME/run.zip"])
def test_the_home_folder(tmp_path, monkeypatch, typed):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    smcjax.save(typed, result := smcjax.load(INTACT))
    assert_identical(smcjax.load(typed), result)
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "home", tmp_path / "home/run.zip"]


def test_a_file_in_a_folder_that_is_named_tilde_still_opens(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    Path("~").mkdir()
    assert smcjax.load(shutil.copy(INTACT, "~/run.zip")).ok


@pytest.mark.parametrize(
    ("typed", "words"),
    [("gs://bucket/run.zip", "URL"), (Path("s3://bucket/run.zip"), "URL"), ("runs/", "folder")],
)
def test_what_is_no_local_file_is_refused(tmp_path, monkeypatch, typed, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=words):
        smcjax.save(typed, smcjax.load(INTACT))
    with pytest.raises(ValueError, match=words):
        smcjax.Sampler(None, checkpoint=typed)
    assert not any(tmp_path.iterdir())
