"""The rules of docs/adding-a-model.md on who may import and use what."""

import ast
import graphlib
from pathlib import Path

import pytest

import panelbayes as pb
from tests.public import PUBLIC

PACKAGE = Path(pb.__file__).parent
LAYERS = ["data", "display", "inference", "diagnostics", "core", "models", "workflow", "cli"]
RANKS = dict.fromkeys(["errors", "files", "machine", "sizes", "version"], -1) | {
    x: k for k, x in enumerate(LAYERS)
}
MODEL_LAYERS = {"layout": 0, "steps": 1, "definition": 2, "results": 3, "model": 4}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


def imported(tree):
    """Our modules that a file imports, inside functions and for typing too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("panelbayes") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            if node.module.startswith("panelbayes"):
                base = node.module.partition(".")[2]
                names = (f"{base}.{alias.name}".lstrip(".") for alias in node.names)
                yield from (name if name in TREES else base or "__init__" for name in names)


IMPORTS = {name: set(imported(tree)) for name, tree in TREES.items()}


def pairs():
    return [(name.split("."), other.split(".")) for name in IMPORTS for other in IMPORTS[name]]


def test_a_folder_imports_only_from_those_below_it():
    top = len(LAYERS)
    assert [(a, b) for a, b in pairs() if RANKS.get(b[0], top) > RANKS.get(a[0], top)] == []


def test_no_files_import_each_other():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(TREES)


def test_models_holds_the_five_models_which_do_not_know_each_other():
    found = {name.split(".")[1] for name in TREES if name.startswith("models.")}
    assert found == {"wage", "sur", "grouped", "volatility", "factor"}
    inside = [(a, b) for a, b in pairs() if a[0] == b[0] == "models"]
    assert [(a, b) for a, b in inside if a[1] != b[1]] == []
    assert [(a, b) for a, b in inside if MODEL_LAYERS.get(b[-1], -1) > MODEL_LAYERS.get(a[-1], 9)] == []


def private(name):
    return name.startswith("_") and not name.endswith("__")


def defined(tree):
    """The functions, attributes and variables that a file makes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "attr", None) or getattr(node, "id", "")


def test_a_leading_underscore_means_that_no_other_file_uses_the_name():
    ours = {name for tree in TREES.values() for name in defined(tree) if private(name)}
    for module, tree in TREES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        used |= {node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
        assert (used & ours) - set(defined(tree)) == set(), module


def test_only_public_functions_take_seven_arguments():
    public = {getattr(item, "__name__", "") for item in PUBLIC.values()}
    for module, tree in TREES.items():
        for owner in (node for node in ast.walk(tree) if isinstance(getattr(node, "body", None), list)):
            for node in (node for node in owner.body if isinstance(node, ast.FunctionDef)):
                count = sum(x.arg not in ("self", "cls") for x in node.args.args + node.args.kwonlyargs)
                name = owner.name if node.name == "__init__" else node.name
                assert count < 7 or name in public, f"{module}.{name}"


@pytest.mark.parametrize("name", ["datasets", "simulation"])
def test_the_public_modules_can_be_imported(name):
    assert __import__(f"panelbayes.{name}", fromlist=["*"]) is getattr(pb, name)
