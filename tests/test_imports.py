"""Imports run one way: down the list in docs/contributing.md, and never in a cycle."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import catehal

ORDER = [
    *("__main__", "cli", "__init__", "simulation", "plots", "estimator", "estimators", "storage"),
    *("blocks", "report", "results", "diagnostics", "decisions", "effects", "analysis"),
    *("regression", "designs", "outcomes", "pseudo_outcome", "nuisance", "hal", "inputs"),
    *("runtime", "version"),
]
PACKAGE = Path(catehal.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    """The package's modules that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and f"{node.module}.".startswith("catehal."):
            for alias in node.names:
                name = f"{node.module}.{alias.name}".removeprefix("catehal.")
                parent = name.rpartition(".")[0]
                candidates = name, f"{name}.__init__", parent, f"{parent}.__init__", "__init__"
                yield next(candidate for candidate in candidates if candidate in MODULES)


GRAPH = {name: set(imported_by(path)) for name, path in MODULES.items()}


def test_no_layer_imports_one_above_it():
    def place(module):
        return ORDER.index(module.partition(".")[0])

    assert [(a, b) for a in GRAPH for b in GRAPH[a] if place(b) < place(a)] == []


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(GRAPH).static_order()) == set(MODULES)
