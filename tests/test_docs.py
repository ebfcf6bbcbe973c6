import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest

from benchmarks.__main__ import parser

ROOT = Path(__file__).parents[1]
README, *MANUAL = PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(ROOT.glob("docs/*.md")),
]


def blocks(page, language):
    found = re.findall(r"^```(\S*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    assert {kind for kind, _ in found} <= {"python", "sh", "text", "{eval-rst}"}
    return [code for kind, code in found if kind == language]


@pytest.mark.heavy
@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(page, marks=pytest.mark.slow) for page in MANUAL)],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_are_accepted(page):
    """They install packages or take minutes, so each is only parsed."""
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        match shlex.split(line, comments=True):
            case ["make", *targets]:
                subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True)
            case ["pip", "install", source]:
                project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
                place, *extras = re.findall(r"[^\[\],]+", source)
                assert place == "." and set(extras) <= project["optional-dependencies"].keys()
            case ["python", "-m", "benchmarks", *arguments]:
                parser().parse_args(arguments)
            case _:
                pytest.fail(f"No test knows the command {line!r}.")


def test_each_extension_is_under_thirty_lines():
    assert max(code.count("\n") for code in blocks(ROOT / "docs/extending.md", "python")) < 30


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name in re.findall(r"\]\(([\w/.-]+)\)", page.read_text()):
        assert (page.parent / name).exists()
    for name, anchor in re.findall(r"\]\(([\w/.-]+\.md)?(?:#([\w-]+))?\)", page.read_text()):
        text = (page.parent / name if name else page).read_text()
        titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert anchor in [
            "",
            *(re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles),
        ]
