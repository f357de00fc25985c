"""The bifurcation diagram."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base import checks
from .._base.arrays import Array
from ..dynamics.branch import Branch
from .canvas import axes

MARKS = {
    "fold": ("o", "fold"),
    "simple": ("s", "bifurcation"),
    "multiple": ("D", "multiple bifurcation"),
    "Hopf": ("^", "Hopf point"),
}


def plot_branch(
    branch: Branch,
    ax: Axes | None,
    measure: Callable[[Array], float] | None,
    options: dict[str, Any],
) -> Axes:
    """Draw what `Branch.plot` describes."""
    size = measure or (lambda u: np.abs(u).max())
    checks.function(size, "measure")
    p, y = branch.parameters, np.array([checks.number(size(u), "measure(u)") for u in branch.u])
    ax = axes(ax)
    unstable = np.maximum(branch.unstable[:-1], branch.unstable[1:]) > 0
    (whole,) = ax.plot([], [], **options)  # the legend's line is solid, whatever the stability
    style = {k: v for k, v in options.items() if k not in ("c", "label", "ls", "linestyle")}
    style["color"] = whole.get_color()
    for run in np.split(np.arange(len(unstable)), np.flatnonzero(np.diff(unstable)) + 1):
        if len(run):
            ends = slice(run[0], run[-1] + 2)
            ax.plot(p[ends], y[ends], "--" if unstable[run[0]] else "-", **style)
    named = ax.get_legend_handles_labels()[1]
    if unstable.any() and "unstable" not in named:
        ax.plot([], [], "--", color="grey", label="unstable")
    for kind, (marker, name) in MARKS.items():
        if (chosen := np.array([label == kind for label in branch._labels])).any():
            label = None if name in named else name
            ax.plot(p[chosen], y[chosen], marker, mfc="white", color="black", label=label, zorder=3)
    if ax.get_legend_handles_labels()[1]:
        keys = ["unstable", *(name for _, name in MARKS.values())]  # these follow the branches
        entries = sorted(
            zip(*ax.get_legend_handles_labels(), strict=True), key=lambda e: e[1] in keys
        )
        ax.legend(*zip(*entries, strict=True))
    ax.set(xlabel="p", ylabel="measure(u)" if measure else "max |u|")
    return ax
