"""Imports point down the layers that docs/contributing.md lists, and form no circle."""

import ast
import graphlib
from pathlib import Path

import pytest

import nonlocal_ops

PACKAGE = Path(nonlocal_ops.__file__).parent
LAYERS = [
    "__init__",
    "__main__",
    "cli",
    "plotting",
    "io dynamics sweep testing",
    "problem",
    "analysis",
    "solvers",
    "operators",
    "theory",
    "inverse",
    "structure",
    "kernels",
    "quadrature",
    "space",
    "errors _base _version",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
# A class offers these methods for convenience, and imports their code when they are called.
CONVENIENCES = {"plot", "animate", "save", "load", "to_xarray", "eigenvalues", "eigenpairs"}
# The results of a class's algebra are its own subclasses, so it imports them late too.
CONVENIENCES |= {
    "__mul__",
    "_combined",
    "__matmul__",
    "__pow__",
    "inverse",
    "function",
    "_adjoint_after_override",
    "_boundary_term_after_override",
}


def imported_by(node):
    """Yield every relative import, also a deferred one, except those in the conveniences."""
    if isinstance(node, ast.ImportFrom) and node.level:
        yield node
    elif isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    elif not (isinstance(node, ast.FunctionDef) and node.name in CONVENIENCES):
        for child in ast.iter_child_nodes(node):
            yield from imported_by(child)


def import_graph(package):
    files = {p.relative_to(package).with_suffix("").parts: p for p in package.rglob("*.py")}
    graph = {parts: set() for parts in files}
    for parts, path in files.items():
        for node in imported_by(ast.parse(path.read_text(encoding="utf-8"))):
            base = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                candidates = [(*base, alias.name), base, (*base, "__init__")]
                graph[parts].add(next(c for c in candidates if c in files))
    return graph


def test_imports_point_down():
    upwards = [
        (source, target)
        for source, targets in import_graph(PACKAGE).items()
        for target in targets
        if source[0] != target[0] and DEPTH[target[0]] <= DEPTH[source[0]]
    ]
    assert upwards == []


def test_no_files_import_each_other():
    graph = import_graph(PACKAGE)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_a_deferred_circle_inside_a_folder_is_seen(tmp_path):
    (tmp_path / "a.py").write_text("from .b import x")
    (tmp_path / "b.py").write_text("def f():\n    from . import a")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(tmp_path)).prepare()
