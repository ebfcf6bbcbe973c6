"""Programs keep working: a public name may be added, but never removed or changed."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

from tools import public

ROOT = Path(__file__).parents[1]
ENTRIES = {entry.name: entry for entry in public.entries()}
PARTS = tuple(
    f"smcjax.{x}." for x in ("paths", "moves", "kernels", "densities", "estimators", "phases")
)


def test_the_public_names_and_signatures_are_those_listed():
    listed = Path(__file__).with_name("public_api.txt").read_text()
    assert public.listing().splitlines() == listed.splitlines(), "See CONTRIBUTING.md."


def test_the_reference_has_every_module():
    listed = re.findall(r"automodule:: (\S+)", (ROOT / "docs/api.md").read_text())
    assert set(listed) == {name for name, x in ENTRIES.items() if inspect.ismodule(x.value)}


@pytest.mark.parametrize("name", ENTRIES)
def test_every_name_is_documented(name):
    entry = ENTRIES[name]
    text = entry.value.__doc__ or ""
    assert text.strip() and not text.startswith(f"{name.rpartition('.')[2]}(")
    if inspect.isclass(entry.value) and not issubclass(entry.value, int):
        family = " ".join(owner.__doc__ or "" for owner in entry.value.__mro__)
        assert [field for field in entry.attributes if field not in family] == []
    is_abc_part = name.startswith("smcjax.abc.") and "(key" not in entry.signature
    is_part = name.startswith(PARTS) or (is_abc_part and not inspect.isclass(entry.value))
    if "(" in entry.signature and not entry.member and not is_part:
        assert ">>>" in text, "An entry point needs an example."


EXAMPLES = {x.value.__doc__: name for name, x in ENTRIES.items() if ">>>" in x.value.__doc__}


@pytest.mark.slow
@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.values())
def test_each_example_runs_on_its_own(text):
    example = doctest.DocTestParser().get_doctest(text, {}, EXAMPLES[text], None, None)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
