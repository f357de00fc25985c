"""A grid-refinement study."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from ..solvers.base import Solver
from ..solvers.solution import Solution
from ..space.grid import Grid

if TYPE_CHECKING:
    from ..problem import Problem


@attrs.frozen(eq=False, repr=False)
class RefinementStudy:
    """What `refinement_study` finds. It prints as a table.

    Attributes
    ----------
    solutions : tuple of Solution
        From the coarsest grid to the finest.
    differences : tuple of float
        ``d_k = ‖u_(k+1) - u_k‖``, at the unknowns and in the norm of the coarsest grid.
    orders : tuple of float
        ``log₂(d_k / d_(k+1))``.
    order : float
        The last of them: the observed order p.
    error_estimate : float
        Richardson's estimate ``d / (2^p - 1)`` of the finest solution's discretisation error;
        infinite if the differences do not shrink.
    extrapolated : ndarray
        The finest solution plus that correction, on the coarsest grid.
    """

    solutions: tuple[Solution, ...]
    differences: tuple[float, ...]
    orders: tuple[float, ...]
    error_estimate: float
    extrapolated: Array

    @property
    def order(self) -> float:
        """The observed order."""
        return self.orders[-1]

    def __repr__(self) -> str:
        changes = ["", *(f"{d:.3e}" for d in self.differences)]
        orders = ["", "", *(f"{p:.2f}" for p in self.orders)]
        shapes = ("×".join(map(str, s.grid.shape)) for s in self.solutions)
        rows = [("grid", "change", "order"), *zip(shapes, changes, orders, strict=True)]
        table = "\n".join(f"{a:<16}{b:>10}{c:>8}".rstrip() for a, b, c in rows)
        return f"{table}\nestimated error on the finest grid: {self.error_estimate:.3e}"


def refinement_study(
    build: Callable[[Grid], "Problem"], grid: Grid, levels: int = 3, *, solver: Solver | None = None
) -> RefinementStudy:
    """Solve on grids of halved spacing, and return the observed order and the estimated error.

    Parameters
    ----------
    build : callable
        Maps a `Grid` to the `Problem` on it.
    grid : Grid
        The coarsest grid. A region must be given as a function.
    levels : int
        The number of grids, at least 3.
    solver : Solver, optional
        By default each problem's own.
    """
    checks.function(build, "build")
    checks.instance(grid, "grid", Grid, "Grid((17, 17))")
    if grid.region is not None and not callable(grid.region):
        raise ValueError("grid has a mask, which cannot be refined; give region as a function")
    factors = [2**k for k in range(checks.integer(levels, "levels", least=3))]
    shapes = [[(n - 1) * k + 1 for n in grid.shape] for k in factors]
    Grid(shapes[-1])._require_fit()
    problems = (build(attrs.evolve(grid, shape=shape)) for shape in shapes)
    solutions = tuple(problem.solve(solver) for problem in problems)
    for solution, shape in zip(solutions, shapes, strict=True):
        if list(solution.grid.shape) != shape:
            raise ValueError("build must return a problem on the grid that it is given")
    pairs = zip(solutions, factors, strict=True)
    coarse: Sequence[Array] = [s.u[..., *[slice(None, None, k)] * grid.ndim] for s, k in pairs]
    inside = 1.0 if grid.inside is None else grid.inside
    steps = [(b - a) * inside for a, b in itertools.pairwise(coarse)]
    differences = tuple(math.hypot(*map(grid.norm, d.reshape(-1, *grid.shape))) for d in steps)
    with np.errstate(all="ignore"):
        ratios = np.divide(differences[:-1], differences[1:])
        orders = tuple(np.log2(ratios).tolist())
    gain = 1 / (ratios[-1] - 1) if ratios[-1] > 1 else 0.0
    error = gain * differences[-1] if gain or not differences[-1] else math.inf
    return RefinementStudy(
        solutions, differences, orders, float(error), coarse[-1] + gain * steps[-1]
    )
