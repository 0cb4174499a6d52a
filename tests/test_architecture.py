"""Imports point one way."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import skglmmboot

PACKAGE = Path(skglmmboot.__file__).parent
# From the bottom up; a module imports from its own layer and those before it.
LAYERS = [
    ["_typing", "_process", "_progress", "exceptions"],
    ["_messages", "_limits"],
    ["_solver"],
    ["_input"],
    ["_design"],
    ["_model", "datasets"],
    ["_inference"],
    ["_readings"],
    ["_estimators"],
    ["effects", "metrics"],
    ["displays"],
    ["__init__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", RANK)
def test_imports(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert paths
    for library, *parts in (name for path in paths for name in imported_names(path)):
        if library == "skglmmboot":
            assert RANK[parts[0]] <= RANK[layer]
        if library == "sklearn":
            assert not any(part.startswith("_") for part in parts)
        if layer == "_solver":
            assert library not in ("pandas", "sklearn", "warnings")


def imports_between_files():
    """Map each module, as a tuple of names, to those of the package that it imports."""
    paths = {
        p.relative_to(PACKAGE).with_suffix("").parts: p for p in PACKAGE.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        names = [tuple(n[1:]) for n in imported_names(path) if n[0] == "skglmmboot"]
        graph[module] = {n if n in paths else n[:-1] for n in names} & paths.keys()
    return graph


def test_no_files_import_each_other_in_a_circle():
    graph = imports_between_files()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_no_folder_imports_from_a_folder_that_uses_it(depth):
    """Folders deeper than ``depth`` count as part of the one that holds them."""
    graph = defaultdict(set)
    for module, imported in imports_between_files().items():
        folder = module[:-1][:depth] or module
        graph[folder] |= {other[:-1][:depth] or other for other in imported} - {folder}
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_every_module_has_a_layer():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == set(RANK)


def test_private_attributes_are_reached_in_few_places():
    source = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    assert source.count("SLF001") <= 5
