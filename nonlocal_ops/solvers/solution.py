"""The result of a solve."""

import copy
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, Mask
from .._base.objects import awaited
from ..space.grid import Grid
from ..space.labelled import to_xarray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray

    from ..plotting.canvas import Panels


@attrs.frozen(eq=False, repr=False)
class BoundsCheck:
    """Where ``0 ≤ u ≤ w`` fails by more than the solver's error. It is true if nowhere.

    Attributes
    ----------
    holds : bool
    below, above : ndarray of bool
        The nodes at which ``u < 0``, and those at which ``u > w``.
    w : ndarray
        The solution without the nonlocal term.
    """

    below: Mask
    above: Mask
    w: Array
    _summary: str

    @property
    def holds(self) -> bool:
        """Whether ``0 ≤ u ≤ w`` at every node."""
        return not (self.below.any() or self.above.any())

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        return self._summary


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Solution:
    """A computed solution with its diagnostics.

    Call it, as in ``solution(0.3, 0.4)``, for its values anywhere in the domain.

    Attributes
    ----------
    u : ndarray
        Grid-shaped, boundary included. It is a Dask array if the source was one. For m coupled
        fields it has shape ``(m, *grid.shape)``.
    grid : Grid
    converged : bool
        Whether `residual` meets the tolerance, or the grid's rounding floor if that is higher.
    iterations : int
    residual : float
        ``‖f - A u‖ / ‖f‖`` over the unknowns, recomputed from `u`.
    history : ndarray
        The relative residual at the start and after each iteration.
    error_bound : float or None
        A guaranteed bound ``‖f - A u‖ / α`` on the distance, in the grid's norm, to the exact
        discrete solution; `None` where no coercivity constant α is proved.
    discretization_error : float or None
        From `Problem.solve_continuum`: an estimate, on the safe side, of the largest difference at
        the nodes between `u` and the solution of the continuous equation. Otherwise `None`.
    lower, upper : ndarray or None
        Pointwise bounds on the exact discrete solution, from `MonotoneSolver`.
    solver, description : str
        The solver and the problem, in words.
    method : str
        The strategy that found `u`, in words that may change between releases. It is empty if
        no step was needed, or if a loaded file lacks it.
    problem : Problem or None
        `None` after `load` or pickling.
    """

    u: Any
    grid: Grid
    converged: bool
    iterations: int
    residual: float
    history: Array
    error_bound: float | None = None
    discretization_error: float | None = None
    lower: Array | None = None
    upper: Array | None = None
    solver: str = ""
    method: str = ""
    description: str = ""
    problem: Any = None

    def __call__(self, *coordinates: ArrayLike) -> Any:
        """Return `u` at points of the domain, given one number or array for each axis.

        Between the nodes this adds the error of `Grid.interpolate`, ``O(h⁴)`` for a smooth `u`.
        """
        if self.u.ndim > self.grid.ndim:
            return np.array([self.grid.interpolate(field, *coordinates) for field in self.u])
        return self.grid.interpolate(self.u, *coordinates)

    def to_xarray(self) -> "DataArray":
        """Return a copy of `u` as an `xarray.DataArray` with dims x, y and z; it needs xarray.

        The diagnostics become its attributes, and a region its boolean coordinate ``inside``.
        Coupled fields lie along a first dim, ``field``.
        """
        names = ("converged", "iterations", "residual", "error_bound", "discretization_error")
        facts = {name: getattr(self, name) for name in (*names, "solver", "method", "description")}
        return to_xarray(self.u, self.grid, attributes=facts)

    def check_bounds(self) -> BoundsCheck:
        """Report whether ``0 ≤ u ≤ w`` holds, and where it fails."""
        if self.problem is None:
            raise ValueError(
                "this solution has no problem attached, so w is unknown; attach it with "
                "attrs.evolve(solution, problem=problem)"
            )
        u, w = self.u, self.problem.supersolution()
        slack = max(10 * self.residual, 1e-12) * np.abs(u).max()
        failures = []
        for name, excess in (("u < 0", -u), ("u > w", u - w)):
            if (count := int((excess > slack).sum())) > 0:
                index = np.unravel_index(excess.argmax(), u.shape)
                places = zip(self.grid.axes, index[-self.grid.ndim :], strict=True)
                point = ", ".join(f"{x[i]:g}" for x, i in places)
                failures.append(
                    f"{name} at {count} nodes, by up to {excess.max():.6g} at ({point})"
                )
        summary = "0 ≤ u ≤ w " + (f"fails: {'; '.join(failures)}" if failures else "holds")
        return BoundsCheck(-u > slack, u - w > slack, w, summary)

    def plot(self, ax: "Panels" = None, **options: Any) -> "Axes":
        """Draw `u` and return the axes; see `nonlocal_ops.plotting.plot_solution`."""
        from ..plotting import plot_solution

        return plot_solution(self, ax=ax, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file, atomically, in the format that its extension names.

        ``.npz`` keeps everything and can be loaded again. ``.npy``, ``.csv`` and ``.vti`` (for
        ParaView) hold `u` alone.
        """
        from ..io.export import save

        save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Solution":
        """Read a ``.npz`` file that `save` wrote. It needs no custom class and no pickle."""
        from ..io.archive import read_archive

        return cls(**read_archive(path))

    def __reduce__(self) -> tuple[Callable[..., "Solution"], tuple[object]]:
        # The problem is left behind: it doubles the size, and may hold a user's classes.
        fields = attrs.asdict(self, recurse=False) | {"problem": None}
        return _rebuild, (fields,)

    def __copy__(self) -> "Solution":
        return attrs.evolve(self)

    def __deepcopy__(self, memo: dict[int, object]) -> "Solution":
        return Solution(**copy.deepcopy(attrs.asdict(self, recurse=False), memo))

    def __repr__(self) -> str:
        return (
            f"Solution(shape={self.grid.shape}, converged={self.converged}, "
            f"iterations={self.iterations}, residual={self.residual:.2e})"
        )


awaited(Solution, "error_bound")


def _rebuild(fields: dict[str, Any]) -> Solution:
    return Solution(**fields)
