"""The conventions of docs/development.md that import-linter and ruff do not check."""

import ast
import re
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in (ROOT / "scarfinder").rglob("*.py")
}
DEVELOPMENT_PAGE = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")


def list_nodes(node_type):
    return [node for tree in MODULES.values() for node in ast.walk(tree) if isinstance(node, node_type)]


def test_class_names_are_unique():
    name_counts = Counter(
        node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert len(name_counts) > 100
    assert [name for name, count in name_counts.items() if count > 1] == []


def test_every_module_has_a_docstring():
    assert len(MODULES) > 100
    assert [path for path, tree in MODULES.items() if not ast.get_docstring(tree)] == []


def test_no_function_has_a_literal_tolerance():
    functions = list_nodes(ast.FunctionDef)
    literals = [
        (function.name, node.value)
        for function in functions
        for node in ast.walk(function)
        if isinstance(node, ast.Constant) and isinstance(node.value, float) and 0 < node.value < 1e-3
    ]
    assert len(functions) > 1000
    assert literals == []


def test_the_kernel_needs_only_the_standard_library_of_an_old_python():
    tree = ast.parse((ROOT / "scarfinder" / "kernel.py").read_text(encoding="utf-8"), feature_version=(3, 9))
    imported = {name.name for node in ast.walk(tree) if isinstance(node, ast.Import) for name in node.names}
    imported |= {node.module or "." for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    assert imported
    assert {name.split(".")[0] for name in imported} <= sys.stdlib_module_names


def test_the_shipped_directories_are_small_enough_to_browse():
    files = [path for name in ("catalogue", "proofs") for path in (ROOT / name).rglob("*") if path.is_file()]
    assert max(Counter(path.parent for path in files).values()) < 400
    assert [path for path in files if path.suffix == ".tex"] == []


def test_the_development_page_names_files_that_exist():
    paths = re.findall(r"`(\w+/[\w/]+\.py)`", DEVELOPMENT_PAGE)
    assert len(paths) > 20
    assert [
        path for path in paths if f"scarfinder/{path}" not in MODULES and not (ROOT / path).exists()
    ] == []


def test_the_trace_of_discover_names_functions_that_exist():
    trace = DEVELOPMENT_PAGE.split("## One `discover` call")[1].split("\n## ")[0]
    names = re.findall(r"`(?:[A-Z]\w+\.)?(\w+)`", trace)
    assert len(names) > 20
    assert set(names) - {function.name for function in list_nodes(ast.FunctionDef)} == set()
