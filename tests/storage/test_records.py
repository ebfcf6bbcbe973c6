"""The table of records, against the classes on one side and the manual on the other."""

import dataclasses
import json
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import smcjax
from smcjax._running._records import RECORDS, _owner

FOLDER = Path(__file__).parent
MANUAL = (FOLDER.parents[1] / "smcjax/_running/records.md").read_text()
ROWS = dict(re.findall(r"^\| `(\w+)` \|(.*)", MANUAL, re.MULTILINE))
CLASSES = {
    _owner(value): value
    for name, module in sys.modules.items()
    if name.startswith("smcjax.")
    for value in vars(module).values()
    if isinstance(value, type)
}
CODE = {"_likelihood", "_kept", "model_at", "factory"}  # what no file can hold


@pytest.mark.parametrize("record", RECORDS.values(), ids=RECORDS)
def test_a_record_holds_its_whole_class_under_documented_names(record):
    kind = CLASSES[record.owner]
    attributes = getattr(kind, "_fields", None) or [x.name for x in dataclasses.fields(kind)]
    stored = {path.partition(".")[0] for path in record.fields.values()}
    assert set(attributes) - CODE <= stored <= set(attributes)

    def documented(name):
        inherited = re.findall(r"[Tt]hose of `(\w+)`", ROWS[name])
        return set(re.findall(r"`(\w+)`", ROWS[name])).union(*map(documented, inherited))

    assert record.fields.keys() <= documented(record.name)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("version1/*result.zip")), ids=lambda x: x.name)
def test_a_file_names_no_class_and_nothing_private(file, tmp_path):
    smcjax.save(tmp_path / "run.zip", result := smcjax.load(file))
    with zipfile.ZipFile(tmp_path / "run.zip") as archive:
        text = " ".join([*archive.namelist(), archive.read("header.json").decode()])
    assert json.loads(text[text.index("{") :])["version"] == 6
    assert not re.search(r"\b[_A-Z]", text)
    np.testing.assert_array_equal(np.load(tmp_path / "run.zip")["status"], result.status)
