"""Corrections of a singular kernel's samples on a lattice whose cells are long and thin.

A line of nodes along a coarse axis may pass the origin at much less than a step. The kernel's peak
on that line is then too narrow for the trapezoid rule. So each such line gets the error of its
integral back, on its three middle nodes. If the origin took the errors of all lines, its weight
would have the wrong sign, and would stand for lines that lie outside a thin box.
"""

import numpy as np
import scipy.sparse

from .._base.arrays import Array
from .cubature import Matrix, contracted, graded_rule, offsets
from .lattice import Lattice
from .sampling import Density, windowed
from .stencil import Stencil

ELONGATED = 2.001  # an axis is coarse if its step is this many times the finest
WINDOW = 16  # steps over which the window about the origin fades
PEAKED = 4  # steps from the origin beyond which the trapezoid rule resolves a line


def coarse_axes(lattice: Lattice) -> list[int]:
    """Return the axes whose lines need a correction, the coarsest first."""
    h = lattice.spacing
    return [a for a in sorted(range(len(h)), key=lambda a: -h[a]) if h[a] > ELONGATED * min(h)]


def line_corrections(
    kernel: Density, samples: Density, radius: float, lattice: Lattice, *, even: bool
) -> Array:
    """Return what to add to the weights about the origin, for a kernel that ends at `radius`.

    The coarse axes are integrated one after another. The line, or the plane, that passes through
    the origin is left out, since its integral may diverge; its error belongs to the origin.
    """
    spacing, coarse = lattice.spacing, coarse_axes(lattice)
    total = Stencil.of_values(np.zeros([1] * lattice.ndim))
    for done, axis in enumerate(coarse):
        h = spacing[axis]
        width = min(radius, WINDOW * h)
        # A kernel that is too short for a window is integrated whole, by a finer rule.
        whole = radius <= min(PEAKED * h, 2 * max(spacing))
        window, cells = (np.inf, 4 * WINDOW) if whole else (width, WINDOW)
        extent = PEAKED * h if width == WINDOW * h else width
        lines = [offsets(step, extent) for step in spacing]
        matrices: list[Matrix] = [
            step * scipy.sparse.eye_array(len(x), format="csr")
            for step, x in zip(spacing, lines, strict=True)
        ]
        x, w = graded_rule(width / cells, cells, min(spacing), cells)
        x, w = np.append(-x[::-1], x), np.append(w[::-1], w)
        for a in coarse[: done + 1]:
            lines[a], matrices[a] = x, w * _parabolas(x / spacing[a])
        errors = contracted(windowed(kernel, window), lines, matrices, even=even)
        lines[axis] = offsets(h, width)
        matrices[axis] = h * _parabolas(lines[axis] / h)
        summed = windowed(kernel if done else samples, window)
        errors -= contracted(summed, lines, matrices, even=even)
        through = [
            slice(None) if a in coarse[: done + 1] else len(x) // 2 for a, x in enumerate(lines)
        ]
        errors[tuple(through)] = 0.0
        total += Stencil.of_values(errors)
    return total.values()


def _parabolas(t: Array) -> Array:
    """Return the Lagrange polynomials of the nodes -1, 0 and 1."""
    return np.array([t * (t - 1) / 2, 1 - t**2, t * (t + 1) / 2])
