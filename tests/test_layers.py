"""Imports point one way, as docs/architecture.md says."""

import ast
from pathlib import Path

import pytest

import parerg

PACKAGE = Path(parerg.__file__).parent
TOP = "driver/, and the modules of parerg/"
LAYERS = [
    "__main__",
    "cli",
    "library",
    "library",
    TOP,
    "io",
    "models",
    "methods",
    "greens",
    "numerics",
    "linalg",
    "parallel",
    "reuse",
    "errors",
]


def depth(parts):
    return LAYERS.index(parts[0] if parts and parts[0] in LAYERS else TOP)


def imported(node):
    """The modules that are imported when the code runs."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_imports_a_higher_one(layer):
    upward, files = [], 0
    for path in PACKAGE.rglob("*.py"):
        own = depth(path.relative_to(PACKAGE).with_suffix("").parts)
        if LAYERS[own] == layer:
            files += 1
            names = [name.split(".") for name in imported(ast.parse(path.read_text()))]
            ours = [
                name[1:] for name in names if name[0] == "parerg" and name[1:] != ["__version__"]
            ]
            upward += [(path.name, name) for name in ours if depth(name) < own]
    assert files
    assert not upward
