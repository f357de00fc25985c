"""The cells on the rim of a region, in a Fredholm equation ``a u + λ G u = f``.

G counts whole cells. To count each by its covered part ``1 + δ``, it must be applied to
``(1 + δ) u``, and that map is not self-adjoint in the grid's inner product. So the slivers
``λ G(δ u)`` go to the right-hand side, as those of Dirichlet data do, and A stays as it is.
"""

import attrs
import numpy as np

from .._base.arrays import Array, Mask, read_only, scale_ends
from ..inverse.plan import Plan
from ..operators.algebra import Sum, restricted
from ..operators.base import Operator
from ..operators.diagonal import Multiplication
from ..operators.nonlocal_operator import NonlocalOperator
from ..space.distance import is_like_a_mask
from .system import LinearSystem

# A kernel that falls by more than this in one step is too narrow to be constant over a sliver.
RESOLVED = 0.4
TOLERANCE = 1e-10  # of the solve that finds u on the rim


def with_slivers(
    system: LinearSystem, local: Sum, G: NonlocalOperator, term: Operator
) -> LinearSystem:
    """Return the system with the slivers of `term`, which is λ G, taken from its source."""
    grid = system.grid
    # Whole cells are the better rule for a solution that continues its exterior smoothly.
    if is_like_a_mask(grid) or not system.in_memory or system.data.has_exterior:
        return system
    assert grid.inside is not None
    known = local.facts()
    if local.domain.has_conditions or known.off_diagonal != 0 or known.lower <= 0 <= known.upper:
        return system
    delta = scale_ends(grid._region_weights.copy(), 2.0) - grid.inside
    if not delta.any() or _is_thin(grid.inside) or not _is_resolved(G, delta):
        return system
    slivers = term @ Multiplication(grid, delta)
    covered = restricted(system.operator + slivers)
    found = Plan(covered).solve(system.load, TOLERANCE)
    if found.failure is not None:  # A is singular or nearly so, which the solver will judge
        return system
    corrected = attrs.evolve(system, source=read_only(system.source - slivers @ found.u))
    vars(corrected)["A"] = system.A  # with all that has been learnt of it
    return corrected


def _is_thin(inside: Mask) -> bool:
    """Tell whether most of the rim is one node thick, so that the cuts cannot measure its area."""
    padded = np.pad(inside, 1)
    sides = np.array([[np.roll(padded, k, a) for a in range(inside.ndim)] for k in (-1, 1)])
    rim, alone = ~sides.all(axis=(0, 1)), ~sides.any(axis=0).all(axis=0)
    return bool(2 * (padded & alone).sum() > (padded & rim).sum())


def _is_resolved(G: NonlocalOperator, delta: Array) -> bool:
    """Tell whether G spreads an impulse on the rim to the next node along every axis."""
    node, impulse = np.unravel_index(np.abs(delta).argmax(), delta.shape), np.zeros(delta.shape)
    impulse[node] = 1.0
    image, offsets = np.abs(G.__integral__(impulse)), np.eye(delta.ndim, dtype=int)
    padded, centre = np.pad(image, 1), np.add(node, 1)
    beside = (max(padded[tuple(centre + e)], padded[tuple(centre - e)]) for e in offsets)
    return bool(min(beside) >= RESOLVED * image[node])
