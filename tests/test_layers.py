"""Imports point down the layers that docs/contributing.md lists."""

import ast
from pathlib import Path

import nonlocal_ops

PACKAGE = Path(nonlocal_ops.__file__).parent
LAYERS = [
    "__init__ __main__ cli",
    "plotting io parallel dynamics testing",
    "problem",
    "solvers analysis",
    "linear",
    "operators extensions",
    "convolution",
    "kernels spectral boundary",
    "grid errors _base _version",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def test_only_plot_save_and_load_import_upwards():
    upwards = set()
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                if DEPTH[target] < DEPTH[parts[0]]:
                    upwards.add(("/".join(parts), target, node in tree.body))
    assert upwards == {("solvers/solution", "plotting", False), ("solvers/solution", "io", False)}
