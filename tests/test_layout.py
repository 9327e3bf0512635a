"""Each package has one job, imports point down the layers, and scikit-learn's API is public."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import find_spec, resolve_name
from pathlib import Path

import pytest
from helpers import ROOT

from skrobustgee._core.families import FAMILIES

LAYERS = [
    "__init__",
    "plotting",
    "metrics",
    "model_selection",
    "preprocessing",
    "datasets",
    "_estimators",
    "_postfit",
    "_methods",
    "_outliers",
    "_inputs",
    "_inference",
    "_covariance",
    "_core",
    "exceptions",
]
PACKAGE = ROOT / "skrobustgee"


@pytest.mark.parametrize("layer", LAYERS)
def test_imports(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert paths
    for path in paths:
        depth = len(path.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.ImportFrom):
                continue
            names = [alias.name for alias in node.names]
            if node.level == depth:
                for target in [node.module.split(".")[0]] if node.module else names:
                    assert LAYERS.index(target) >= LAYERS.index(layer), path
            elif not node.level and node.module.startswith("sklearn"):
                assert not any(part[0] == "_" for part in node.module.split(".") + names), path


@pytest.mark.parametrize("method", ["gee.method", "mmrm.method", "ordinal.method", "analysis"])
def test_classical_fits_import_nothing_robust(method):
    seen, waiting = set(), [f"skrobustgee._methods.{method}"]
    while waiting:
        seen.add(name := waiting.pop())
        spec = find_spec(name)
        for node in ast.walk(ast.parse(Path(spec.origin).read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                waiting += {resolve_name("." * node.level + node.module, spec.parent)} - seen
    robust = {"robust", "irlts", "_outliers", "resistant", "rank", "gmwm"}
    assert "skrobustgee._core.solver" in seen
    assert [name for name in seen if robust & set(name.split("."))] == []


def test_private_members_are_read_only_by_their_owner():
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name == "working":  # A correlation splits into others of its kind.
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                assert ast.unparse(node.value) in ("self", "super()", "cls", "sys"), (
                    path,
                    node.attr,
                )


def test_no_class_name_is_defined_twice():
    sources = (path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_code_tests_the_name_of_a_family():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Compare):
                constants = {
                    part.value for part in ast.walk(node) if isinstance(part, ast.Constant)
                }
                assert not constants & FAMILIES.keys(), path


def test_every_package_has_a_layer_and_a_folder_of_tests():
    for package in PACKAGE.glob("*/__init__.py"):
        assert package.parent.name in LAYERS
        assert list((ROOT / "tests" / package.parent.name).rglob("test_*.py"))


def test_the_detector_has_no_import_cycle():
    imports = {
        path.stem: re.findall(r"^(?:lazy )?from \.(\w+) import", path.read_text("utf-8"), re.M)
        for path in (PACKAGE / "_outliers").glob("*.py")
    }
    assert list(TopologicalSorter(imports).static_order())[-1] == "detector"
