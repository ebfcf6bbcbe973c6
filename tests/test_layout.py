"""The rules of docs/architecture.md that import-linter does not check."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "smcjax"
TREES = {path: ast.parse(path.read_text()) for path in PACKAGE.glob("*/*.py")}


def test_every_module_is_private_to_its_folder():
    assert [path for path in TREES if not path.name.startswith("_")] == []
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level != 1:
                parts = [*(node.module or "").split("."), *(x.name for x in node.names)]
                assert "smcjax" not in parts, f"{path}: use a relative import"
                assert not any(x.startswith("_") for x in parts), f"{path}:{node.lineno}"


def test_the_algorithm_stays_short():
    own = {path: tree for path, tree in TREES.items() if path.parent.name == "sampler"}
    assert sum(path.read_text().count("\n") for path in own) <= 1000
    functions = [x for tree in own.values() for x in ast.walk(tree) if type(x) is ast.FunctionDef]
    assert max(x.end_lineno - x.lineno + 1 for x in functions) <= 45


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders - {"benchmarks"} == {path.parent.name for path in TREES}
