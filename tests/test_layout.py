"""The rules of the source tree that docs/architecture.md states."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    ["core"],
    ["dist"],
    ["structure"],
    ["simulation"],
    ["system"],
    ["lifetime", "repairable", "degradation", "limit_state", "safety", "event_tree"],
    ["dynamic", "process"],
    ["driver"],
    ["io"],
    ["plot"],
    ["cli"],
]
DEPTH = {package: depth for depth, layer in enumerate(LAYERS) for package in layer}
NAMED_TUPLE_METHODS = {"_asdict", "_fields", "_make", "_replace"}
each_package = pytest.mark.parametrize("package", DEPTH)


def nodes_in(folder):
    for path in sorted(folder.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            yield path.relative_to(ROOT), node


def imports_in(folder):
    """`(file, dotted name as a list)` for everything that is imported."""
    for path, node in nodes_in(folder):
        if isinstance(node, ast.ImportFrom):
            yield from ((path, [*node.module.split("."), name.name]) for name in node.names)
        elif isinstance(node, ast.Import):
            yield from ((path, name.name.split(".")) for name in node.names)


def from_other_packages(package):
    for path, name in imports_in(ROOT / "rarejax" / package):
        if name[0] == "rarejax" and len(name) > 1 and name[1] in DEPTH and name[1] != package:
            yield path, name


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in NAMED_TUPLE_METHODS


def test_every_package_has_a_layer():
    assert {path.parent.name for path in ROOT.glob("rarejax/*/__init__.py")} == set(DEPTH)


@each_package
def test_a_package_imports_only_from_those_above_it(package):
    imported = from_other_packages(package)
    assert [(path, name) for path, name in imported if DEPTH[name[1]] >= DEPTH[package]] == []


def test_the_simulation_engine_knows_no_model():
    assert {name[1] for _, name in from_other_packages("simulation")} <= {"core", "dist"}


@each_package
def test_a_package_uses_no_private_name_of_another(package):
    imported = from_other_packages(package)
    assert [(path, name) for path, name in imported if any(map(is_private, name))] == []

    own = set()
    used = []
    for path, node in nodes_in(ROOT / "rarejax" / package):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            own.add(node.attr)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            used.append((path, node.attr))
    assert [(path, name) for path, name in used if is_private(name) and name not in own] == []


def test_the_tests_do_not_import_the_benchmarks():
    assert [path for path, name in imports_in(ROOT / "tests") if name[0] == "bench"] == []
