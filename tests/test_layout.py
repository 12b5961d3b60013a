"""Imports run one way through the stages of each package."""

import ast
import graphlib

import pytest

from tests.support import ROOT

# Earliest first. A stage may import only those before it.
STAGES = {
    "sddecore": [
        *("arrays", "wording", "errors", "expressions", "jit", "reading", "models", "schemes"),
        *("meshes", "kernels", "records", "runtime", "paths", "calls", "solving", "frontend"),
        "engine",
        "__init__",
    ],
    "pipeline": [
        *("errors", "versions", "wording", "progress", "study", "planning", "store", "clusters"),
        *(
            "reduce",
            "estimate",
            "results",
            "preview",
            "execution",
            "plots",
            "report",
            "cli",
            "__init__",
            "__main__",
        ),
    ],
}
DOORS = {
    "sddecore",
    *(f"sddecore.{x}" for x in ("arrays", "wording", "errors", "frontend", "engine")),
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for package in STAGES
    for path in sorted((ROOT / package).rglob("*.py"))
}


def imported_by(module):
    """Our modules that this one imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            names = [x if {x, f"{x}.__init__"} & MODULES.keys() else node.module for x in inner]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.partition(".")[0] in STAGES)


def stage(module):
    package, name, *_ = [*module.split("."), "__init__"]
    return package, STAGES[package].index(name)


@pytest.mark.parametrize("package", STAGES)
def test_imports_run_one_way(package):
    backwards = [
        (module, imported)
        for module in MODULES
        for imported in imported_by(module)
        if stage(module)[0] == stage(imported)[0] == package and stage(imported) > stage(module)
    ]
    assert backwards == []


def test_pipeline_reaches_sddecore_through_its_doors_and_never_the_reverse():
    crossings = {
        imported
        for module in MODULES
        for imported in imported_by(module)
        if stage(module)[0] != stage(imported)[0]
    }
    assert crossings <= DOORS


def test_no_modules_import_one_another_in_a_circle():
    def module(name):
        return name if name in MODULES else f"{name}.__init__"

    imports = {name: set(map(module, imported_by(name))) - {name} for name in MODULES}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == MODULES.keys()
