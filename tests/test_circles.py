"""No module imports another that leads back to it."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import parerg

PACKAGE = Path(parerg.__file__).parent


def modules():
    names = {
        path: path.relative_to(PACKAGE.parent).with_suffix("") for path in PACKAGE.rglob("*.py")
    }
    return {".".join(name.parts).removesuffix(".__init__"): path for path, name in names.items()}


def imports(text, known):
    """The modules that `text` imports anywhere: also in a function, or only for annotations."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in known)
        elif isinstance(node, ast.ImportFrom) and node.module in known:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                if inner != "parerg.__version__":
                    yield inner if inner in known else node.module


def circle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_the_package_has_no_circle():
    known = modules()
    graph = {name: set(imports(path.read_text(), known)) for name, path in known.items()}
    assert len(graph) > 100 and circle(graph) is None


@pytest.mark.parametrize("back", ["import p.a", "from p import a", "def f():\n from p.a import x"])
def test_a_circle_is_found(back):
    texts = {"p": "", "p.a": "from p.b import y", "p.b": back}
    assert circle({name: set(imports(text, texts)) for name, text in texts.items()})
