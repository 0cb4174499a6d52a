"""Imports point one way."""

import ast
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


def test_every_module_has_a_layer():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == set(RANK)


def test_private_attributes_are_reached_in_few_places():
    source = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    assert source.count("SLF001") <= 5
