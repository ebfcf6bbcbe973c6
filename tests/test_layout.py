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
                package, *parts = (node.module or "").split(".")
                parts += [x.name for x in node.names]
                assert package != "smcjax", f"{path}: use a relative import"
                assert not any(x.startswith("_") for x in parts), f"{path}:{node.lineno}"


def test_the_algorithm_stays_short():
    names = "algorithm", "finish", "init", "plan", "state", "step"
    own = {path: TREES[path] for path in (PACKAGE / f"_sampler/_{name}.py" for name in names)}
    assert sum(path.read_text().count("\n") for path in own) <= 1000
    functions = [x for tree in own.values() for x in ast.walk(tree) if type(x) is ast.FunctionDef]
    assert max(x.end_lineno - x.lineno + 1 for x in functions) <= 45


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders - {"benchmarks", "storage"} == {path.parent.name.lstrip("_") for path in TREES}


def test_code_that_runs_on_numpy_changes_no_array_in_place():
    for path, tree in TREES.items():
        names = {x.id for x in ast.walk(tree) if isinstance(x, ast.Name)}
        if "xp" in names and "jnp" not in names:
            assert not [x.lineno for x in ast.walk(tree) if isinstance(x, ast.AugAssign)], path
